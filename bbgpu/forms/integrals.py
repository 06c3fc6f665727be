"""Bilinear forms and loads. Every form is Bᵀ D B, with the geometry and the coefficient in D."""

from typing import Any

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh.geometry import Points, dot, is_zero, times, transposed
from bbgpu.spaces import Operand, Space, curl, div, grad, piola
from bbgpu.spaces.coefficients import as_number, conformed
from bbgpu.spaces.derivatives import as_operand
from bbgpu.spaces.field import require_one_side
from bbgpu.spaces.integration import Patch, patches
from bbgpu.spaces.operand import spread
from bbgpu_backends import Array

from . import reference
from .algebra import Form, Load, require_one_mesh
from .terms import Term

LARGEST_REFERENCE = 1 << 22  # entries; beyond this the blocks are formed directly


def form(
    trial: Space | Operand,
    test: Space | Operand,
    coefficient: Any = 1,
    *,
    region: Any = None,
    boundary: Any = None,
    order: int | None = None,
) -> Form:
    """∫ test · coefficient · trial, never conjugated.

    A tensor has the test's indices first. `boundary` integrates over edges (True for all of the
    boundary), where H(curl) and H(div) functions are their traces. `order` sets the quadrature for
    coefficients and geometry that vary within triangles.
    """
    trial, test = as_operand(trial), as_operand(test)
    space, mesh = test.space, test.space.mesh
    require_one_mesh(space, trial.space)
    if test.mapping != trial.mapping:  # otherwise the orientation's sign is squared
        test.require_orientation()
        trial.require_orientation()
    weight = as_number(coefficient)
    if weight is not None:  # so that K - 2 M and K - 3 M share their geometry
        coefficient = 1
    edges = None if boundary is None else mesh.select_edges(boundary)

    scalar = test.shape == trial.shape or edges is not None
    if weight is not None and region is None and edges is None and not mesh.curved:
        terms = [_geometry_term(trial, test)[0]]
    else:
        cover = patches(mesh, space.backend, coefficient, region, edges, scalar)
        terms = [_Integrand(trial, test, patch, region).term(order) for patch in cover]
    if not terms:
        nothing = _in_precision(space.backend.zeros((mesh.n_triangles, 1)), space)
        terms = [
            Term(
                nothing,
                np.zeros((1, space.layout.size, trial.space.layout.size)),
                trial == test,
                True,
            )
        ]
    return Form(trial.space, space, [(1 if weight is None else weight, term) for term in terms])


def mass(V: Space | Operand, coefficient: Any = 1, **where: Any) -> Form:
    """form(V, V)."""
    return form(V, V, coefficient, **where)


def stiffness(V: Space, coefficient: Any = 1, **where: Any) -> Form:
    """The form of V's own derivative: grad, curl or div."""
    own = {piola.COVARIANT: curl, piola.CONTRAVARIANT: div}.get(as_operand(V).mapping, grad)
    if isinstance(V, Space) and not V._has_trace:
        raise ValueError(
            f"{V} has no derivative of its own; form(grad(V), grad(V)) is the broken one"
        )
    return form(own(V), own(V), coefficient, **where)


def _geometry_term(trial: Operand, test: Operand) -> tuple[Term, reference.Pairs]:
    """The form with coefficient one on flat triangles. Every scalar coefficient only scales it."""
    space = test.space

    def compute() -> tuple[Term, reference.Pairs]:
        (patch,) = patches(space.mesh, space.backend, 1)
        integrand = _Integrand(trial, test, patch, None, reuse_geometry=False)
        return integrand.term(None), integrand.pairs

    return space.cached((trial.functions, trial.mapping, test.functions, test.mapping), compute)


def _in_precision(array: Array, space: Space) -> Array:
    backend, xp = space.backend, space.backend.xp
    if space.dtype == np.float64:
        return array
    return backend.cast(array, xp.complex64 if backend.is_complex(array) else xp.float32)


def _traces(operands: list[Operand], patch: Patch, scalar: bool, region: Any) -> list[Operand]:
    """On edges, a trace is a vector unless only a scalar can make the shapes agree."""
    as_vector = not scalar or (len(operands) == 2 and operands[0].shape == operands[1].shape)
    if patch.edge is not None and not as_vector and any(u.has_vector_trace for u in operands):
        triangles = slice(None) if patch.triangles is None else patch.triangles
        require_one_side(patch.mesh, patch.mesh._topology.cell_edges[triangles, patch.edge], region)
    return [operand.on_edge(patch.edge, as_vector) for operand in operands]


class _Integrand:
    """D[a][b] = scale · entries[a, b] between reference components, on one patch."""

    def __init__(
        self, trial: Operand, test: Operand, patch: Patch, region: Any, reuse_geometry: bool = True
    ) -> None:
        self.patch, self.space, self.geometry = patch, test.space, None
        sample = patch.sample()
        value = patch.coefficient.at(sample)
        self.scalar = value.shape == ()
        self.trial, self.test = trial, test = _traces([trial, test], patch, self.scalar, region)
        if (
            (test.shape != trial.shape)
            if self.scalar
            else (value.shape != test.shape + trial.shape)
        ):
            alternative = "a scalar or " if test.shape == trial.shape else ""
            raise ValueError(
                f"the coefficient has shape {value.shape}, but between {test} and {trial} it must "
                f"be {alternative}of shape {test.shape + trial.shape}"
            )
        self.symmetric = test.functions is trial.functions and test.mapping == trial.mapping
        if self.symmetric and not self.scalar:
            n = int(np.prod(test.shape))
            self.symmetric = all(
                _is_same(value.entries[i * n + j], value.entries[j * n + i])
                for i in range(n)
                for j in range(i)
            )
        self.semidefinite = self.symmetric and self.scalar
        if reuse_geometry and self.scalar and patch.edge is None and not patch.mesh.curved:
            self.geometry, self.pairs = _geometry_term(trial, test)
            return
        rows, columns = len(test.functions.table), len(trial.functions.table)
        self.pairs = tuple((a, b) for a in range(rows) for b in range(a * self.symmetric, columns))
        entries = self.evaluate(sample)[1]
        self.pairs = (
            tuple(p for p, x in zip(self.pairs, entries, strict=True) if not is_zero(x))
            or self.pairs[:1]
        )

    def evaluate(self, at: Points) -> tuple[Array, list[Any]]:
        backend, value = at.backend, self.patch.coefficient.at(at).entries
        if self.scalar and not isinstance(value[0], int):
            factor = spread(value[0], at, getattr(value[0], "shape", (1, 1)))
            if backend.is_complex(factor) or backend.xp.min(factor) < 0:
                self.semidefinite = False
        if self.geometry is not None:
            factors = backend.cast(at.select(self.geometry.factors), backend.xp.float64).mT
            return value[0], [factors[i : i + 1, :] for i in range(len(self.pairs))]
        left, right = (transposed(u.push_forward(at)) for u in (self.test, self.trial))
        scale = self.patch.measure(at)
        if self.scalar:
            scale = times(scale, value[0])
        else:
            n = len(right[0])
            right = [
                [dot(value[i : i + n], column) for i in range(0, len(value), n)] for column in right
            ]
        return scale, [dot(left[a], right[b]) for a, b in self.pairs]

    def term(self, order: int | None) -> Term:
        patch, backend, xp = self.patch, self.patch.backend, self.patch.backend.xp
        test, trial = self.test.functions, self.trial.functions
        degree, size = test.degree + trial.degree, test.table.shape[2] * trial.table.shape[2]
        structure = test, trial, self.pairs, self.symmetric
        varies = patch.coefficient.varies or patch.mesh.curved
        if order is None or not varies:
            order = degree + patch.coefficient.degree + patch.mesh._extra_order
        points, weights = rule = patch.rule(order)
        moments = None
        if not varies and patch.edge is None:
            points, tensor = bernstein.nodes(0), reference.exact(*structure)
        elif (
            len(self.pairs) * min(len(weights), bernstein.dimension(degree)) * size
            > LARGEST_REFERENCE
        ):
            return self._finished(self._blocks_directly(rule), None)
        elif bernstein.dimension(degree) < len(weights):
            moments = backend.asarray(bernstein.basis(degree, points) * weights)
            tensor = reference.by_moments(*structure)
        else:
            tensor = reference.by_points(*structure, rule)
            if not varies:
                points, tensor = (
                    points[:, :1],
                    tensor.reshape(len(self.pairs), -1, *tensor.shape[1:]).sum(axis=1),
                )
        # With more factors than entries, the blocks themselves are the shorter description.
        expansion = backend.asarray(tensor.reshape(-1, size)) if len(tensor) > size else None

        def factors(at: Points) -> Array:
            scale, entries = self.evaluate(at)
            if moments is None:
                parts = [spread(times(scale, entry), at) for entry in entries]
            elif self.scalar and not patch.mesh.curved:
                integrated = moments @ spread(scale, at)
                parts = [integrated * entry for entry in entries]
            else:
                parts = [moments @ spread(times(scale, entry), at) for entry in entries]
            dtype = xp.result_type(*parts)
            result = xp.concat([backend.cast(part, dtype) for part in parts]).mT
            if expansion is not None:
                result = xp.reshape(result @ expansion, (-1, *tensor.shape[1:]))
            return _in_precision(result, self.space)

        work = points.shape[1] * (6 + len(self.pairs)) + 8
        return self._finished(
            patch.evaluate(factors, points, work, expansion is None),
            tensor if expansion is None else None,
        )

    def _blocks_directly(self, rule: tuple[Array, Array]) -> Array:
        backend, xp = self.patch.backend, self.patch.backend.xp
        left = backend.asarray((self.test.functions.values(rule[0]) * rule[1][:, None]).mT.copy())
        right = backend.asarray(self.trial.functions.values(rule[0]))

        def blocks(at: Points) -> Array:
            scale, entries = self.evaluate(at)
            total = 0
            for (a, b), entry in zip(self.pairs, entries, strict=True):
                weighted = spread(times(scale, entry), at).mT[:, :, None] * right[b, ...]
                part = backend.matmul(left[a, ...], weighted)
                total = total + (
                    part + xp.matrix_transpose(part) if self.symmetric and a != b else part
                )
            return _in_precision(total, self.space)

        return self.patch.evaluate(blocks, rule[0], len(rule[1]) * right.shape[2])

    def _finished(self, factors: Array, tensor: Array | None) -> Term:
        derivatives = sum(
            1 + (name in ("hess", "laplace"))
            for name in self.test.derivatives + self.trial.derivatives
        )
        return Term(
            self.patch.everywhere(factors), tensor, self.symmetric, self.semidefinite, derivatives
        )


def _is_same(a: Any, b: Any) -> bool:
    """Known to be equal everywhere, not just at the points sampled."""
    return as_number(a) is not None and as_number(a) == as_number(b)


def load(
    test: Space | Operand,
    f: Any,
    *,
    region: Any = None,
    boundary: Any = None,
    order: int | None = None,
) -> Load:
    """The functional ∫ f · test, never conjugated.

    On a boundary, a scalar f meets the counterclockwise tangential component of an H(curl) function
    and the outward normal component of an H(div) function.
    """
    test = as_operand(test)
    test.require_orientation()
    space, mesh, backend = test.space, test.space.mesh, test.space.backend
    edges = None if boundary is None else mesh.select_edges(boundary)
    total = backend.zeros((mesh.n_triangles, space.layout.size))
    for patch in patches(mesh, backend, f, region, edges, test.shape == () or edges is not None):
        total = total + patch.everywhere(_patch_load(test, patch, region, order))
    return Load(space, [(1, _in_precision(total, space))])


def _patch_load(test: Operand, patch: Patch, region: Any, order: int | None) -> Array:
    backend, coefficient = patch.backend, patch.coefficient
    sample = coefficient.at(patch.sample())
    (test,) = _traces([test], patch, sample.shape == () and not is_zero(sample.entries[0]), region)
    if order is None:
        order = test.functions.degree + coefficient.degree
        if coefficient.varies:  # a load should be resolved as finely as the solution is
            order = max(order, 2 * test.space.degree + 4)
        order += patch.mesh._extra_order
    points, weights = patch.rule(order)
    table = backend.asarray(test.functions.values(points) * weights[:, None])

    def integrate(at: Points) -> Array:
        value = conformed(coefficient.at(at), test.shape, f"the load on {test}").entries
        scale = patch.measure(at)
        pulled = [
            dot([times(x, scale) for x in column], value)
            for column in transposed(test.push_forward(at))
        ]
        return sum(spread(x, at).mT @ table[a, ...] for a, x in enumerate(pulled))

    return patch.evaluate(integrate, points, 8 * len(weights))
