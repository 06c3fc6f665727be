"""An affine family on reduced coordinates: (Σ θᵢ Aᵢ) x = Σ φⱼ fⱼ, with linear outputs."""

from typing import Any

import numpy as np

from bbgpu.forms import Load
from bbgpu.forms.algebra import plain
from bbgpu.forms.terms import ElementMatrices
from bbgpu.solvers.coordinates import Coordinates
from bbgpu.solvers.operator import Operator, combined
from bbgpu.solvers.problem import Problem
from bbgpu_backends import Array, to_numpy


class Family:
    """Weights are host arrays (samples, terms)."""

    def __init__(self, problem: Problem, n_samples: int) -> None:
        self.problem, self.backend, self.n_samples = problem, problem.backend, n_samples
        self.coordinates = Coordinates(problem.reductions)
        self.size = self.coordinates.size
        self._group_operators()
        self._collect_loads()

    def _spread(self, weight: Any) -> Array:
        return np.broadcast_to(weight * 1.0, self.n_samples)

    def _group_operators(self) -> None:
        """Terms whose weights differ by a real factor are one operator."""
        constant = np.ones(self.n_samples)
        groups: list[tuple[Array, dict]] = [(constant, {})] if self.coordinates.n_border else []
        for place, form in self.problem.grid.forms.items():
            for weight, term in form.terms:
                weights = self._spread(weight)
                for known, members in groups:
                    peak = abs(known).argmax()
                    ratio = plain((weights[peak] / (known[peak] or 1)).real)
                    if (abs(weights - ratio * known) <= 4e-16 * abs(weights)).all():
                        members.setdefault(place, []).append((ratio, term))
                        break
                else:
                    groups.append((weights, {place: [(1, term)]}))
        self.weights = np.stack([weights for weights, _ in groups], axis=1)
        self.operators = [
            Operator(
                self.coordinates,
                {place: ElementMatrices(self.backend, terms) for place, terms in members.items()},
                self.problem.grid.symmetric,
                bordered=weights is constant,
            )
            for weights, members in groups
        ]

    def _collect_loads(self) -> None:
        backend, coordinates = self.backend, self.coordinates
        terms = [
            (self._spread(weight), coordinates.restrict({i: vector[:, :, None]}))
            for i, load in self.problem.loads.items()
            for weight, vector in load.terms
        ]
        if coordinates.lifts():
            terms += [(-w, a.lifted()) for w, a in zip(self.weights.T, self.operators, strict=True)]
        if coordinates.n_border or not terms:
            terms.append((self._spread(1), coordinates.border_load()))
        # Real columns, so that a real matrix can keep a real basis.
        terms += [(1j * w, backend.real(-1j * f)) for w, f in terms if backend.is_complex(f)]
        self.load_weights = np.stack([weights for weights, _ in terms], axis=1)
        self.loads = backend.xp.concat([backend.real(f) for _, f in terms], axis=1)

    def at(self, weights: Array) -> Operator:
        """Σ weights[i] Aᵢ."""
        numbers = [weight if weight.imag else weight.real for weight in weights.tolist()]
        parts = combined(
            *zip(numbers, (operator.parts for operator in self.operators), strict=True)
        )
        return Operator(self.coordinates, parts, self.problem.grid.symmetric)

    def rhs(self, samples: Array) -> Array:
        return self.backend.matmul(self.loads, self.backend.asarray(self.load_weights[samples].T))

    def functional(self, loads: dict[int, Load]) -> tuple[Array, Array, Array]:
        """(weights, rows, offsets) with output = Σⱼ weights[:, j] (rows[j] @ x + offsets[j])."""
        backend, xp, lifts = self.backend, self.backend.xp, self.coordinates.lifts()
        weights, columns, offsets = [self._spread(0)], [backend.zeros((self.size, 1))], [0.0]
        for i, load in loads.items():
            for weight, vector in load.terms:
                local = vector[:, :, None]
                weights.append(self._spread(weight))
                columns.append(backend.conj(self.coordinates.restrict({i: backend.conj(local)})))
                offsets.append(to_numpy(xp.sum(local * lifts[i]))[()] if i in lifts else 0.0)
        dtype = xp.result_type(*columns)
        rows = xp.concat([backend.cast(column, dtype).mT for column in columns])
        return np.stack(weights, axis=1), rows, np.array(offsets)
