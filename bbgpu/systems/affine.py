"""An affine family on the free dofs: (Σ θᵢ Aᵢ) x = Σ φⱼ fⱼ, with linear outputs."""

import numpy as np

from bbgpu.core.caching import Cached
from bbgpu.forms import Load
from bbgpu.forms.algebra import Weight
from bbgpu.forms.terms import ElementMatrices
from bbgpu_backends import Array, to_numpy

from .dofs import FreeDofs, lifts
from .equilibration import Equilibration
from .operator import Operator
from .parts import combined
from .system import System


class AffineSystem(Cached):
    """The operators Aᵢ and the loads fⱼ, with their weights as host arrays (samples, terms)."""

    def __init__(self, system: System, dofs: FreeDofs, n_samples: int) -> None:
        self.system = system
        self.backend = system.backend
        self.n_samples = n_samples
        self.dofs = dofs
        self.repeats = min(n_samples, 8)  # about the work of a basis
        self.size = self.dofs.size
        self._group_operators()
        self._collect_loads()

    def _spread(self, weight: Weight) -> Array:
        return np.broadcast_to(weight * 1.0, self.n_samples)

    def _group_operators(self) -> None:
        """Merge terms whose weights differ only by a real factor into one operator."""
        constant = np.ones(self.n_samples)
        groups: list[tuple[Array, dict]] = [(constant, {})] if self.dofs.n_border else []
        for place, form in self.system.block_form.forms.items():
            for weight, term in form.fixed_terms():
                weights = self._spread(weight)
                for known, members in groups:
                    peak = abs(known).argmax()
                    ratio = float((weights[peak] / (known[peak] or 1)).real)
                    if (abs(weights - ratio * known) <= 4e-16 * abs(weights)).all():
                        members.setdefault(place, []).append((ratio, term))
                        break
                else:
                    groups.append((weights, {place: [(1, term)]}))
        self.weights = np.stack([weights for weights, _ in groups], axis=1)
        self.operators = [
            Operator(
                self.dofs,
                {place: ElementMatrices(self.backend, terms) for place, terms in members.items()},
                self.system.block_form.symmetric,
                bordered=weights is constant,
                repeats=self.repeats,
            )
            for weights, members in groups
        ]

    def _collect_loads(self) -> None:
        """Restrict the loads and the lifted boundary data, as real columns with their weights."""
        backend = self.backend
        dofs = self.dofs
        data = self.system.structure
        terms = [
            (self._spread(weight), dofs.restrict({i: vector[:, :, None]}))
            for i, load in self.system.loads.items()
            for weight, vector in load.fixed_terms()
        ]
        if lifts(data):
            terms += [
                (-w, a.lifted(data)) for w, a in zip(self.weights.T, self.operators, strict=True)
            ]
        if dofs.n_border or not terms:
            terms.append((self._spread(1), dofs.border_load(data)))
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
        return Operator(self.dofs, parts, self.system.block_form.symmetric, repeats=self.repeats)

    def typical_equilibration(self) -> Equilibration:
        """The equilibration of the matrix for the median of each weight's modulus."""
        moduli = [abs(weights[weights != 0]) for weights in self.weights.T]
        typical = np.array([np.median(x) if len(x) else 0.0 for x in moduli])
        return self.cached("equilibration", lambda: self.at(typical).equilibration)

    def bounds(self) -> list[Array]:
        """For each unknown, (size, terms): the sums of each |Aᵢ| over its columns."""

        def compute() -> list[Array]:
            by_term = [operator.bounds() for operator in self.operators]
            return [self.backend.joined(sums, axis=1) for sums in zip(*by_term, strict=True)]

        return self.cached("bounds", compute)

    def rhs(self, samples: Array) -> Array:
        return self.backend.matmul(self.loads, self.backend.asarray(self.load_weights[samples].T))

    def functional(self, loads: dict[int, Load]) -> tuple[Array, Array, Array]:
        """Restrict an output to (weights, rows, offsets): Σⱼ weights[:, j] (rows[j] @ x +
        offsets[j]).
        """
        backend = self.backend
        xp = self.backend.xp
        lifted = lifts(self.system.structure)
        weights = [self._spread(0)]
        columns = [backend.zeros((self.size, 1))]
        offsets = [0.0]
        for i, load in loads.items():
            for weight, vector in load.fixed_terms():
                local = vector[:, :, None]
                weights.append(self._spread(weight))
                columns.append(backend.conj(self.dofs.restrict({i: backend.conj(local)})))
                offsets.append(to_numpy(xp.sum(local * lifted[i]))[()] if i in lifted else 0.0)
        rows = backend.joined([column.mT for column in columns])
        return np.stack(weights, axis=1), rows, np.array(offsets)
