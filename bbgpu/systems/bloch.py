"""Arrays of Bloch phases, as one set of free dofs and a phase factor on each row of Z.

On a continuous space, every unknown is a free dof times exp(i Σ slope × phase).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bbgpu.constraints.null_space import NullSpace
from bbgpu.core.batch import Chunk
from bbgpu.spaces import Constraints, Periodic, SpaceData
from bbgpu.spaces.conditions import Condition
from bbgpu_backends import Array

from .dofs import FreeDofs

STEP = 0.2  # of the phases, from which the slopes are read


class Bloch:
    """The free dofs at phase zero, and the slopes from which each sample's phase factors follow.

    `dofs` is None if the samples do not all have those free dofs.
    """

    def __init__(
        self, spaces: Sequence[SpaceData], conditions: Sequence[list[Condition]], n_samples: int
    ) -> None:
        self.spaces = spaces
        self.conditions = conditions
        self.periodic = [c for bc in conditions for c in bc if isinstance(c, Periodic)]
        self.phases = np.stack([np.broadcast_to(c.phases, n_samples) for c in self.periodic], 1)
        self.dofs: FreeDofs | None = None
        if not all(V.is_numbered for V in spaces) or not np.isrealobj(self.phases):
            return
        if not np.isfinite(self.phases).all():
            return
        # Phases may have to add up, as in a hexagon. So they are only varied as the samples' are.
        _, sizes, directions = np.linalg.svd(self.phases * 1.0, full_matrices=False)
        directions = directions[sizes > 1e-13 * sizes[0]]
        base = self._constraints(0 * self.phases[0])
        self.amounts = self.phases @ directions.T
        dofs = FreeDofs(base)
        self.slopes = {
            i: np.zeros((null_space.dofmap.size, len(directions)))
            for i, null_space in enumerate(dofs.null_spaces)
            if not null_space.is_selection
        }
        for d, direction in enumerate(directions):
            others = [c.eliminate().null_space for c in self._constraints(STEP * direction)]
            if [x.size for x in others] != [x.size for x in dofs.null_spaces]:
                return
            for i, slopes in self.slopes.items():
                slopes[:, d] = _angles(dofs.null_spaces[i], others[i]) / STEP
        self.dofs = dofs if self.slopes else None

    def _constraints(self, phases: np.ndarray) -> list[Constraints]:
        """The homogeneous constraints of each space, with one phase for each periodic condition."""
        remaining = iter(phases.tolist())
        return [
            Constraints(
                V.first,
                [
                    replace(c, phase=next(remaining))
                    if isinstance(c, Periodic)
                    else c.without_data()
                    for c in bc
                ],
            )
            for V, bc in zip(self.spaces, self.conditions, strict=True)
        ]

    def at(self, chunk: Chunk) -> FreeDofs:
        assert self.dofs is not None
        backend = self.dofs.backend
        phase_factors = {}
        amounts = backend.asarray(self.amounts[chunk.samples].T.copy())
        for i, slopes in self.slopes.items():
            kinds, which = self.dofs.cached(("slopes", i), partial(self._sent, slopes))
            factors = backend.xp.exp(1j * backend.cast(kinds @ amounts, backend.xp.complex128))
            phase_factors[i] = backend.take(factors, which)
        return self.dofs.with_phases(phase_factors)

    def _sent(self, slopes: np.ndarray) -> tuple[Array, Array]:
        """Send the few distinct slopes to the device, with the index of each row's among them."""
        rows = np.flatnonzero(slopes.any(axis=1))
        which = np.zeros(len(slopes), np.int64)
        which[rows] = 1 + np.arange(len(rows))
        send = self.spaces[0].backend.asarray
        return send(np.pad(slopes[rows], ((1, 0), (0, 0)))), send(which)


def _angles(base: NullSpace, other: NullSpace) -> np.ndarray:
    """The angle by which each row of Z has turned, against the row of its free dof."""
    before, after = (x.basis @ np.ones(x.size) for x in (base, other))
    ratios = after * before * (base.basis @ np.conj(after[base.free]) * before)
    angles = np.angle(np.where(before == 0, 1, ratios))
    angles[base.free] = 0
    return angles
