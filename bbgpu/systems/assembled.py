"""The matrices of a chunk in CSR form, which pays in low degrees if they are applied often."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbgpu_backends import Array

from .dofs import FreeDofs
from .parts import BlockMatrices

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels


class ChunkPattern(NamedTuple):
    """The pattern on the free dofs, and for each block where its element matrices go in it."""

    starts: np.ndarray
    indices: np.ndarray
    places: list[np.ndarray]

    @staticmethod
    def of(dofs: FreeDofs, blocks: list[tuple[int, int]]) -> "ChunkPattern":
        n = dofs.size
        keys = []
        for i, j in blocks:
            rows = np.asarray(dofs.expansion(i).table, np.int64)[:, :, None]
            columns = np.asarray(dofs.expansion(j).table, np.int64)[:, None, :]
            is_free = (rows < dofs.null_spaces[i].size) & (columns < dofs.null_spaces[j].size)
            own = (rows + dofs.offsets[i]) * n + columns + dofs.offsets[j]
            keys.append(np.where(is_free, own, n * n).reshape(len(own), -1))
        entries = np.unique(np.concatenate([x.ravel() for x in keys]))
        entries = entries[entries < n * n]
        starts = np.searchsorted(entries, np.arange(n + 1) * n).astype(np.int32)
        places = [np.searchsorted(entries, x).astype(np.int32) for x in keys]
        return ChunkPattern(starts, (entries % n).astype(np.int32), places)


class AssembledChunk(NamedTuple):
    """One CSR matrix for each sample, with the samples in the lanes of the kernels' vectors."""

    kernels: "Kernels"
    pattern: ChunkPattern
    values: np.ndarray

    @staticmethod
    def of(
        dofs: FreeDofs, parts: BlockMatrices, kernels: "Kernels", dtype: type
    ) -> "AssembledChunk | None":
        """Assemble, or return None if Z does more than select or a term is not in factors."""
        if dofs.n_border or not all(x.is_selection for x in dofs.null_spaces):
            return None
        if any(not elements.suits_kernels for elements in parts.values()):
            return None
        pattern = dofs.cached(("pattern", *parts), lambda: ChunkPattern.of(dofs, list(parts)))
        triples = [(x, *e.factored()) for x, e in zip(pattern.places, parts.values(), strict=True)]
        values = kernels.sparse_values(triples, len(pattern.indices), dtype)
        return AssembledChunk(kernels, pattern, values)

    def apply(self, x: Array) -> Array:
        if np.iscomplexobj(x) and not np.iscomplexobj(self.values):
            return self.apply(x.real) + 1j * self.apply(x.imag)
        return self.kernels.sparse_product(
            self.pattern.starts, self.pattern.indices, self.values, x
        )
