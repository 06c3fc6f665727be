"""Spline collocation after Lai and Lee: the strong form at points, by constrained least squares."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

from bbgpu import bernstein
from bbgpu.calculus.coefficients import Coefficient, conformed
from bbgpu.calculus.integration import Domain, Patch
from bbgpu.core.checks import check_integer
from bbgpu.core.spill import spilling
from bbgpu.forms import Form, Load
from bbgpu.forms.terms import Term
from bbgpu.mesh.geometry import Points, dot, transposed
from bbgpu.spaces import Conditions, Field, Operand, SpaceData
from bbgpu.spaces.operand import as_operand
from bbgpu_backends import Array

from .solve import solve


@spilling
def collocate(
    terms: Sequence[tuple[SpaceData | Operand, Coefficient]],
    f: Coefficient,
    bc: Conditions = None,
    *,
    degree: int | None = None,
    method: str = "auto",
) -> Field:
    """Solve a strong form at points, by least squares.

    Parameters
    ----------
    terms : list of (operand, coefficient)
        Each pair is contracted and all are summed, as in `[(hess(V), a), (grad(V), b), (V, c)]`.
    f : coefficient
        What that sum equals.
    bc : conditions, optional
    degree : int, optional
        The points are the domain points of this degree, by default the space's, that lie inside
        each triangle or would if it were three degrees higher.
    method : str
        As in `solve`.

    Returns
    -------
    Field
        Its report's residual is that of the normal equations.

    Raises
    ------
    ValueError
        If the space is not smooth enough for the derivatives.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 5, smoothness=1)
    >>> u = bb.collocate([(bb.laplace(V), 1)], 2, bb.Dirichlet(lambda x, y: x * x))
    >>> print(f"{u(0.5, 0.5):.4f}")
    0.2500
    """
    operands = [as_operand(operand) for operand, _ in terms]
    if not operands or not all(operand.space == operands[0].space for operand in operands):
        raise ValueError("the terms must be derivatives of one space")
    space = operands[0].space
    mesh = space.mesh
    backend = space.backend
    xp = space.backend.xp
    if max(space.functions.degree - u.functions.degree for u in operands) > space.smoothness + 1:
        raise ValueError(
            f"{space} is not smooth enough for this strong form to tie its triangles together"
        )
    degree = (
        space.degree
        if degree is None
        else check_integer(degree, "degree", 0, 2 * bernstein.MAX_DEGREE)
    )
    points = (bernstein.indices(degree).T + 1) / (degree + 3)

    def sampled(operand: Operand | None, coefficient: Coefficient) -> Array:
        """One term at the points, as (n_triangles, points, k),
        weighted by the root of the measure.
        """
        shape = () if operand is None else operand.shape
        table = None if operand is None else backend.asarray(operand.functions.values(points))

        def rows(at: Points, patch: Patch) -> Array:
            """Contract the coefficient with the operand's values on some triangles."""
            value = conformed(
                patch.coefficient.values(at), shape, f"the coefficient of {operand or 'the load'}"
            ).entries
            weight = xp.sqrt(at.measure)
            if operand is None or table is None:
                return at.spread(weight * value[0]).mT[:, :, None]
            columns = enumerate(transposed(operand.push_forward(at)))
            return reduce(
                add,
                (
                    at.spread(weight * dot(value, x)).mT[:, :, None] * table[a, ...]
                    for a, x in columns
                ),
            )

        work = 4 * points.shape[1] * space.layout.size
        total = backend.zeros((mesh.n_triangles, points.shape[1], 1))
        for patch in Domain.of(mesh).patches(backend, coefficient, (shape,)):
            total = total + patch.everywhere(
                patch.evaluate(partial(rows, patch=patch), points, work)
            )
        return total

    matrix = reduce(add, map(sampled, operands, [value for _, value in terms]))
    adjoint = backend.conj(matrix).mT
    normal = Form(space, space, [(1, Term(adjoint @ matrix, None, not backend.is_complex(matrix)))])
    return solve(
        normal, Load(space, [(1, (adjoint @ sampled(None, f))[:, :, 0])]), bc, method=method
    )
