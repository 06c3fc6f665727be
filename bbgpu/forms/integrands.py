"""Terms and load vectors on one patch. Every form is Bᵀ D B, with geometry and coefficient in D."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.coefficients import as_number, conformed
from bbgpu.calculus.integration import Domain, Patch
from bbgpu.calculus.piola import CONTRAVARIANT, COVARIANT, DENSITY, SCALAR
from bbgpu.mesh.geometry import (
    Entry,
    Flat,
    Points,
    Repeated,
    Vector,
    dot,
    is_zero,
    times,
    transposed,
)
from bbgpu.spaces import Operand, SpaceData
from bbgpu_backends import Array

from . import reference
from .sparse.compiled import assembly_kernels
from .terms import MOST_STACKED_FACTORS, Term

LARGEST_REFERENCE = 1 << 22  # entries; beyond this the blocks are formed directly
METRIC_ROWS = {SCALAR: slice(0, 1), DENSITY: slice(1, 2)} | dict.fromkeys(
    [COVARIANT, CONTRAVARIANT, ("grad", SCALAR)], slice(2, 5)
)


def geometry_term(trial: Operand, test: Operand) -> tuple[Term, reference.ComponentPairs]:
    """The form with coefficient one on flat triangles. Every scalar coefficient only scales it."""
    space = test.space
    if space.unstacked is not None:  # all samples share it
        assert trial.space.unstacked is not None
        return geometry_term(
            replace(trial, space=trial.space.unstacked), replace(test, space=space.unstacked)
        )

    def compute() -> tuple[Term, reference.ComponentPairs]:
        (patch,) = Domain.of(space.mesh).patches(space.backend, 1, ((),))
        integrand = Integrand(trial, test, patch, Domain.of(space.mesh), reuse_geometry=False)
        return integrand.compiled_term() or integrand.term(None), integrand.pairs

    return space.cached((trial.functions, trial.mapping, test.functions, test.mapping), compute)


def in_precision(array: Array, space: SpaceData) -> Array:
    backend = space.backend
    xp = space.backend.xp
    if space.dtype == np.float64:
        return array
    return backend.cast(array, xp.complex64 if backend.is_complex(array) else xp.float32)


def _traces(operands: list[Operand], patch: Patch, scalar: bool, domain: Domain) -> list[Operand]:
    """The operands on a patch.

    On edges, a trace is a vector unless only a scalar fits the shapes.
    """
    as_vector = not scalar or (len(operands) == 2 and operands[0].shape == operands[1].shape)
    if patch.edge is not None and not as_vector and any(u.has_vector_trace for u in operands):
        domain.require_one_side()
    return [operand.on_edge(patch.edge, as_vector) for operand in operands]


def _contracted(matrix: Vector, vector: Vector) -> Vector:
    return [dot(matrix[i : i + len(vector)], vector) for i in range(0, len(matrix), len(vector))]


class Integrand:
    """The D of Bᵀ D B on one patch: D[a][b] = scale · entries[a, b] for reference components a,
    b.
    """

    def __init__(
        self,
        trial: Operand,
        test: Operand,
        patch: Patch,
        domain: Domain,
        reuse_geometry: bool = True,
    ) -> None:
        self.patch = patch
        self.space = test.space
        self.geometry = None
        sample = patch.sample()
        value = patch.coefficient.values(sample)
        self.scalar = value.shape == ()
        trial, test = _traces([trial, test], patch, self.scalar, domain)
        self.trial = trial
        self.test = test
        self.is_drift = bool(test.shape) and not self.scalar
        self.is_drift &= trial.shape == test.shape + value.shape
        fits = test.shape == trial.shape if self.scalar else value.shape == test.shape + trial.shape
        if not (fits or self.is_drift):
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
            self.geometry, self.pairs = geometry_term(trial, test)
            return
        rows = len(test.functions.table)
        columns = len(trial.functions.table)
        self.pairs = tuple((a, b) for a in range(rows) for b in range(a * self.symmetric, columns))
        entries = self.evaluate(sample)[1]
        self.pairs = (
            tuple(p for p, x in zip(self.pairs, entries, strict=True) if not is_zero(x))
            or self.pairs[:1]
        )

    def evaluate(self, at: Points) -> tuple[Entry, Vector]:
        """Compute the scale, and an entry for each pair of components, at some points."""
        backend = at.backend
        value = self.patch.coefficient.values(at).entries
        if self.scalar and not isinstance(value[0], int):
            factor = at.spread(value[0], getattr(value[0], "shape", (1, 1)))
            if backend.is_complex(factor) or backend.xp.min(factor) < 0:
                self.semidefinite = False
        if self.geometry is not None:
            shared = isinstance(at.geometry, Repeated)
            return value[0], (at.from_base(self._metric) if shared else self._metric(at))[0]
        left, right = (transposed(u.push_forward(at)) for u in (self.test, self.trial))
        scale = self.patch.measure(at)
        if self.scalar:
            scale = times(scale, value[0])
        else:
            right = [
                _contracted(column, value) if self.is_drift else _contracted(value, column)
                for column in right
            ]
        return scale, [dot(left[a], right[b]) for a, b in self.pairs]

    def _metric(self, at: Points) -> list[Vector]:
        assert self.geometry is not None
        backend = at.backend
        factors = backend.cast(
            backend.take(self.geometry.factors, at.triangles), backend.xp.float64
        ).mT
        return [[factors[i : i + 1, :] for i in range(len(self.pairs))]]

    def compiled_term(self) -> Term | None:
        """The term for coefficient one on flat triangles by a kernel, or None if none applies."""
        space = self.space
        geometry = self.patch.mesh.geometry
        mapping = self.test.mapping
        rows = METRIC_ROWS.get(mapping)
        n_pairs = len(self.pairs)
        if not (isinstance(geometry, Flat) and rows and self.symmetric):
            return None
        # A chunk that fills a vector stands for the many of a sweep.
        n = geometry.cells.shape[0] * max(geometry.samples, min(geometry.samples, 8) ** 3)
        kernels = assembly_kernels(space.backend, n, space.layout.size)
        if kernels is None or n_pairs != rows.stop - rows.start:
            return None
        metric = geometry.cached(
            "metric", lambda: kernels.metric(np.asarray(geometry.corners(space.backend)))
        )
        tensor = reference.exact(self.test.functions, self.trial.functions, self.pairs, True)
        if len(tensor) > tensor[0].size:
            return None
        return self._finished(in_precision(metric[rows].T, space), tensor)

    def term(self, order: int | None) -> Term:
        """Integrate into factors for each triangle and a reference tensor.

        Constant factors are exact. Varying ones are Bernstein moments or values at quadrature
        points, whichever are fewer. If the tensor would be too large, the element matrices are
        formed directly.
        """
        patch = self.patch
        backend = self.patch.backend
        xp = self.patch.backend.xp
        test = self.test.functions
        trial = self.trial.functions
        degree = test.degree + trial.degree
        size = test.table.shape[2] * trial.table.shape[2]
        structure = test, trial, self.pairs, self.symmetric
        varies = patch.coefficient.degree > 0 or patch.mesh.curved
        if order is None or not varies:
            order = degree + patch.coefficient.degree + patch.mesh.extra_order
        rule = patch.rule(order)
        points, weights = rule
        moments = None
        if not varies and patch.edge is None:
            points = bernstein.nodes(0)
            tensor = reference.exact(*structure)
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
                points = points[:, :1]
                tensor = tensor.reshape(len(self.pairs), -1, *tensor.shape[1:]).sum(axis=1)
        # With more factors than entries, the blocks themselves are the shorter description.
        # But kernels take the factors of many samples as they are.
        most = max(size, MOST_STACKED_FACTORS // 2) if patch.mesh.unstacked else size
        expansion = backend.asarray(tensor.reshape(-1, size)) if len(tensor) > most else None

        def factors(at: Points) -> Array:
            scale, entries = self.evaluate(at)
            if moments is None:
                parts = [at.spread(times(scale, entry)) for entry in entries]
            elif self.scalar and not patch.mesh.curved:
                integrated = moments @ at.spread(scale)
                parts = [integrated * entry for entry in entries]
            else:
                parts = [moments @ at.spread(times(scale, entry)) for entry in entries]
            result = backend.joined(parts).mT
            if expansion is not None:
                result = xp.reshape(result @ expansion, (-1, *tensor.shape[1:]))
            return in_precision(result, self.space)

        work = points.shape[1] * (6 + len(self.pairs)) + 8
        return self._finished(
            patch.evaluate(factors, points, work, expansion is None),
            tensor if expansion is None else None,
        )

    def _blocks_directly(self, rule: tuple[np.ndarray, np.ndarray]) -> Array:
        """Compute the element matrices as Bᵀ D B by quadrature."""
        backend = self.patch.backend
        xp = self.patch.backend.xp
        left = backend.asarray((self.test.functions.values(rule[0]) * rule[1][:, None]).mT.copy())
        right = backend.asarray(self.trial.functions.values(rule[0]))

        def blocks(at: Points) -> Array:
            scale, entries = self.evaluate(at)
            total: Entry = 0
            for (a, b), entry in zip(self.pairs, entries, strict=True):
                weighted = at.spread(times(scale, entry)).mT[:, :, None] * right[b, ...]
                part = backend.matmul(left[a, ...], weighted)
                total = total + (
                    part + xp.matrix_transpose(part) if self.symmetric and a != b else part
                )
            return in_precision(total, self.space)

        return self.patch.evaluate(blocks, rule[0], len(rule[1]) * right.shape[2])

    def _finished(self, factors: Array, tensor: Array | None) -> Term:
        derivatives = sum(
            1 + (name in ("hess", "laplace"))
            for name in self.test.derivatives + self.trial.derivatives
        )
        flags = self.symmetric, self.semidefinite, derivatives
        return Term(self.patch.everywhere(factors), tensor, *flags)


def _is_same(a: Entry, b: Entry) -> bool:
    """Whether two entries are known to be equal everywhere, not just at the points sampled."""
    return a is b or (as_number(a) is not None and as_number(a) == as_number(b))


def patch_load(test: Operand, patch: Patch, domain: Domain, order: int | None) -> Array:
    """Compute the element vectors (the patch's triangles, k) of a load by quadrature."""
    backend = patch.backend
    coefficient = patch.coefficient
    sample = coefficient.values(patch.sample())
    (test,) = _traces([test], patch, sample.shape == () and not is_zero(sample.entries[0]), domain)
    if order is None:
        order = test.functions.degree + coefficient.degree
        # A load should be resolved as finely as the solution is, unless it is exact already.
        if coefficient.degree and not coefficient.is_polynomial:
            order = max(order, 2 * test.space.degree + 4)
        order += patch.mesh.extra_order
    points, weights = patch.rule(order)
    table = backend.asarray(test.functions.values(points) * weights[:, None])

    def integrate(at: Points) -> Array:
        value = conformed(coefficient.values(at), test.shape, f"the load on {test}").entries
        scale = patch.measure(at)
        pulled = [
            dot([times(x, scale) for x in column], value)
            for column in transposed(test.push_forward(at))
        ]
        if is_uniform:
            return (sums.mT @ backend.joined([at.spread(x)[:1, :] for x in pulled])).mT
        return reduce(add, (table[a, ...].mT @ at.spread(x) for a, x in enumerate(pulled))).mT

    is_uniform = not (coefficient.degree or patch.mesh.curved)
    sums = backend.xp.sum(table, axis=1)
    return patch.evaluate(integrate, points, 16 if is_uniform else 8 * len(weights), by_column=True)
