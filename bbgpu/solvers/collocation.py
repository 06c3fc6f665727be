"""Spline collocation after Lai and Lee: the strong form at points, by constrained least squares."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from bbgpu import bernstein
from bbgpu.forms import Form, Load
from bbgpu.forms.terms import Term
from bbgpu.mesh.geometry import Points, dot, transposed
from bbgpu.spaces import Field, Operand, Space
from bbgpu.spaces.coefficients import conformed
from bbgpu.spaces.derivatives import as_operand
from bbgpu.spaces.integration import Patch, patches
from bbgpu.spaces.operand import spread
from bbgpu.spaces.space import check_integer
from bbgpu_backends import Array

from .solve import solve


def collocate(
    terms: Sequence[tuple[Space | Operand, Any]],
    f: Any,
    bc: Any = None,
    *,
    degree: int | None = None,
    method: str = "auto",
) -> Field:
    """Solve Σ coefficient : operand = f, as in `[(hess(V), a), (grad(V), b), (V, c)]`.

    The points are the domain points of `degree`, by default the space's, that lie inside each
    triangle or would if it were three degrees higher. The report's residual is that of the normal
    equations.
    """
    operands = [as_operand(operand) for operand, _ in terms]
    if not operands or not all(operand.space._is_same(operands[0].space) for operand in operands):
        raise ValueError("the terms must be derivatives of one space")
    space = operands[0].space
    mesh, backend, xp = space.mesh, space.backend, space.backend.xp
    if max(space._functions.degree - u.functions.degree for u in operands) > space.smoothness + 1:
        raise ValueError(
            f"{space} is not smooth enough for this strong form to tie its triangles together"
        )
    degree = (
        space.degree
        if degree is None
        else check_integer(degree, "degree", 0, 2 * bernstein.MAX_DEGREE)
    )
    points = (bernstein.indices(degree).T + 1) / (degree + 3)

    def sampled(operand: Operand | None, coefficient: Any) -> Array:
        """(n_triangles, points, k), weighted so that the squares add up to an integral."""
        shape = () if operand is None else operand.shape
        table = None if operand is None else backend.asarray(operand.functions.values(points))

        def rows(at: Points, patch: Patch) -> Array:
            value = conformed(
                patch.coefficient.at(at), shape, f"the coefficient of {operand or 'the load'}"
            ).entries
            weight = xp.sqrt(at.measure)
            if operand is None or table is None:
                return spread(weight * value[0], at).mT[:, :, None]
            return sum(
                spread(weight * dot(value, column), at).mT[:, :, None] * table[a, ...]
                for a, column in enumerate(transposed(operand.push_forward(at)))
            )

        work = 4 * points.shape[1] * space.layout.size
        total = backend.zeros((mesh.n_triangles, points.shape[1], 1))
        for patch in patches(mesh, backend, coefficient, scalar=shape == ()):
            total = total + patch.everywhere(
                patch.evaluate(partial(rows, patch=patch), points, work)
            )
        return total

    matrix = sum(
        sampled(operand, value) for operand, (_, value) in zip(operands, terms, strict=True)
    )
    adjoint = backend.conj(matrix).mT
    normal = Form(space, space, [(1, Term(adjoint @ matrix, None, not backend.is_complex(matrix)))])
    return solve(
        normal, Load(space, [(1, (adjoint @ sampled(None, f))[:, :, 0])]), bc, method=method
    )
