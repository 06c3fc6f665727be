"""An operator as a sum of small dense matrices, each on a few of the free dofs."""

import numpy as np

from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import joint_blocks
from bbgpu_backends import Array, Backend, to_numpy
from bbgpu_backends.tree import ElementalMatrix

# A multiplier gets this share of its Schur complement as a diagonal, so that any order of pivots
# works. Refinement then removes it.
REGULARIZATION = 1e-8


class ElementDofs:
    """For each triangle, the free dofs that live on it; and where Z does more than select, its
    block.
    """

    def __init__(self, dofs: FreeDofs) -> None:
        self.size = dofs.size
        self.n_border = dofs.n_border
        n = dofs.mesh.n_triangles
        self.k = sum(space.layout.size for space in dofs.spaces)
        self.changed = np.zeros(0, int)
        self.bases = np.zeros((0, self.k, self.k))
        if all(null_space.is_selection for null_space in dofs.null_spaces):
            self.table = self._selected(dofs)
        else:
            self.table = self._combined(dofs, n)
        self.border = np.zeros((n, 0, self.table.shape[1]))
        if self.n_border:
            self._add_border(dofs)

    def _selected(self, dofs: FreeDofs) -> np.ndarray:
        tables = []
        for null_space, start in zip(dofs.null_spaces, dofs.offsets, strict=False):
            numbers = np.full(null_space.dofmap.size, self.size, np.int32)
            numbers[null_space.free] = start + np.arange(null_space.size)
            tables.append(numbers[null_space.dofmap.unknowns])
        return np.hstack(tables)

    def _combined(self, dofs: FreeDofs, n: int) -> np.ndarray:
        """Make the table, and the blocks of Z, for null spaces whose bases combine unknowns."""
        pieces = []
        first = 0
        for null_space, start in zip(dofs.null_spaces, dofs.offsets, strict=False):
            z = null_space.basis[null_space.dofmap.unknowns.ravel()].tocoo()
            k = null_space.dofmap.layout.size
            is_copy = null_space.free[z.col] != null_space.dofmap.unknowns.ravel()[z.row]
            pieces.append((z.row // k, first + z.row % k, start + z.col, z.data, is_copy))
            first += k
        triangles, local, columns, values, is_copy = map(np.concatenate, zip(*pieces, strict=True))
        keys, entries = np.unique(
            triangles.astype(np.int64) * self.size + columns, return_inverse=True
        )
        counts = np.bincount(keys // self.size, minlength=n)
        # A triangle is left as it is if Z only selects there. A copy may get a Bloch phase.
        is_changed = np.bincount(triangles[is_copy], minlength=n) > 0
        self.changed = np.flatnonzero(is_changed)
        moved = is_changed[triangles]
        slots = np.where(moved, entries - (np.cumsum(counts) - counts)[triangles], local)
        table = np.full((n, max(first, counts.max())), self.size, np.int32)
        table[triangles, slots] = columns
        if table.shape[1] <= 4 * first:
            self.bases = np.zeros((len(self.changed), first, table.shape[1]), values.dtype)
            among_changed = (np.cumsum(is_changed) - 1)[triangles[moved]]
            self.bases[among_changed, local[moved], slots[moved]] = values[moved]
        return table

    def _add_border(self, dofs: FreeDofs) -> None:
        """Append the multipliers.

        Each lives on all triangles, and each of its entries on one of them.
        """
        start = dofs.offsets[-1]
        shape = self.table.shape
        owners = np.empty(self.size + 1, int)
        owners[self.table.ravel()] = np.arange(self.table.size)
        self.border_owners = owners[:start]
        rows = to_numpy(dofs.border)[start:][:, :start].toarray()
        entries = np.zeros((self.table.size, self.n_border), rows.dtype)
        entries[owners[:start]] = rows.T
        self.border = entries.reshape(*shape, -1).mT
        multipliers = np.broadcast_to(
            np.arange(start, self.size, dtype=np.int32), (shape[0], self.n_border)
        )
        self.table = np.hstack([self.table, multipliers])

    @property
    def is_local(self) -> bool:
        """Whether few dofs live on a triangle.

        Otherwise Z has filled in, and a sparse matrix is smaller.
        """
        return self.table.shape[1] <= 4 * self.k


def _regularized(backend: Backend, blocks: Array, operator: Operator) -> Array:
    """Add a small diagonal to the multipliers' blocks, so that no pivot vanishes."""
    xp = backend.xp
    widths = [space.layout.size for space in operator.dofs.spaces]
    starts = np.cumsum([0, *widths]).tolist()
    earlier = list[slice]()
    for i in sorted(range(len(widths)), key=lambda i: ((i, i) not in operator.parts, -widths[i])):
        own = slice(starts[i], starts[i + 1])
        schur = None
        for other in earlier:
            pivots = xp.linalg.diagonal(blocks[:, other, other])[:, None, :]
            weights = backend.cast(pivots != 0, blocks.dtype) / backend.safe_divisor(pivots)
            part = xp.sum(blocks[:, own, other] * blocks[:, other, own].mT * weights, axis=2)
            schur = part if schur is None else schur + part
        if schur is not None:
            shift = -REGULARIZATION * schur
            is_weak = xp.abs(xp.linalg.diagonal(blocks[:, own, own])) < xp.abs(shift)
            diagonal = shift * backend.cast(is_weak, shift.dtype)
            blocks[:, own, own] += diagonal[:, :, None] * backend.eye(widths[i], shift.dtype)
        earlier.append(own)
    return blocks


def _bordered(backend: Backend, blocks: Array, border: Array) -> Array:
    n, samples, k, _ = blocks.shape
    result = backend.zeros((n, samples, k + border.shape[2], k + border.shape[2]), blocks.dtype)
    result[..., :k, :k] = blocks
    result[..., k:, :k] = border
    result[..., :k, k:] = backend.conj(border).mT
    return result


def _border_blocks(dofs: FreeDofs, local: ElementDofs) -> Array:
    """The long rows by triangle, as (triangles, samples or 1, n_border, local dofs)."""
    backend = dofs.backend
    xp = backend.xp
    rows = dofs.own_border
    if rows is None:
        return backend.asarray(local.border)[:, None, ...]
    n, n_border, width = local.border.shape
    sources = np.full(n * width, rows.shape[1])
    sources[local.border_owners] = np.arange(rows.shape[1])
    padded = backend.joined([rows, backend.zeros((n_border, 1, rows.shape[2]))], axis=1)
    entries = backend.take_columns(padded, backend.asarray(sources))
    return xp.permute_dims(xp.reshape(entries, (n_border, n, width, -1)), (1, 3, 0, 2))


def _factored(operator: Operator) -> tuple[Array, np.ndarray] | None:
    """Factors and a reference for all spaces together, unless some block needs more care."""
    spaces = operator.dofs.spaces
    parts = operator.parts
    if any(not elements.suits_kernels for elements in parts.values()):
        return None
    if len(spaces) == 1:
        return parts[0, 0].factored()
    # A diagonal block with derivatives is no multiplier's, and so is not regularized.
    if not (operator.has_diagonal and all(parts[i, i].derivatives for i in range(len(spaces)))):
        return None
    starts = np.cumsum([0] + [space.layout.size for space in spaces])
    factors = []
    references = []
    for (i, j), elements in parts.items():
        if i < j and operator.has_symmetric_parts:
            continue
        own, small = elements.factored()
        reference = np.zeros((len(small), starts[-1], starts[-1]))
        reference[:, starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = small
        factors.append(own)
        references.append(reference + reference.mT * (i > j and operator.has_symmetric_parts))
    return operator.backend.joined(factors), np.concatenate(references)


def elemental(operator: Operator, local: ElementDofs, may_be_factored: bool) -> ElementalMatrix:
    """Restrict an operator's element matrices to the free dofs,
    as factors where that is possible.
    """
    backend = operator.backend
    xp = operator.backend.xp
    dofs = operator.dofs
    first = next(iter(operator.parts.values()))
    n, width = local.table.shape
    dtype = xp.complex128 if operator.is_complex else xp.float64
    samples = first.samples
    k = local.k
    factors = backend.zeros((0, n, samples), dtype)
    reference = np.zeros((0, width, width))
    may_be_factored = may_be_factored and not local.n_border and len(local.changed) < n
    factored = _factored(operator) if may_be_factored else None
    if factored:
        factors, small = factored
        reference = np.pad(small, ((0, 0), (0, width - k), (0, width - k)))
        block_of = np.full(n, -1)
        changed = backend.asarray(local.changed)
        block_of[local.changed] = np.arange(len(local.changed))
        changed_factors = xp.reshape(backend.take_columns(factors, changed), (len(small), -1))
        blocks = changed_factors.mT @ backend.asarray(small.reshape(len(small), -1))
        blocks = _with_phases(dofs, xp.reshape(blocks, (-1, samples, k, k)), changed)
        blocks = _restricted(backend, blocks, local.bases)
    else:
        block_of = np.arange(n)
        sizes = dict(enumerate(V.layout.size for V in dofs.spaces))
        blocks = backend.cast(joint_blocks(backend, operator.parts, sizes), dtype)
        blocks = xp.reshape(_regularized(backend, blocks, operator), (n, samples, k, k))
        if len(local.changed):
            bases = local.bases
            if len(local.changed) < n:
                bases = np.tile(np.eye(*bases.shape[1:], dtype=bases.dtype), (n, 1, 1))
                bases[local.changed] = local.bases
            blocks = _restricted(backend, _with_phases(dofs, blocks, backend.arange(n)), bases)
        if local.n_border:
            blocks = _bordered(backend, blocks, backend.cast(_border_blocks(dofs, local), dtype))
    is_real = not any(elements.is_complex for elements in operator.parts.values())
    hermitian = operator.has_symmetric_parts and is_real and not operator.symmetric
    blocks = backend.cast(xp.permute_dims(blocks, (0, 2, 3, 1)), dtype)
    return ElementalMatrix(factors, reference, blocks, block_of, operator.symmetric, hermitian)


def _with_phases(dofs: FreeDofs, blocks: Array, triangles: Array) -> Array:
    if not dofs.phase_factors:
        return blocks
    phase_factors = dofs.local_phase_factors(triangles).mT
    return dofs.backend.conj(phase_factors)[..., :, None] * blocks * phase_factors[..., None, :]


def _restricted(backend: Backend, blocks: Array, bases: np.ndarray) -> Array:
    """Zᴴ A Z, for blocks (triangles, samples, k, k)."""
    z = backend.asarray(bases[:, None])
    bytes_each = 32 * blocks.shape[1] * bases.shape[2] ** 2
    return backend.fill(
        lambda c: backend.conj(z[c, ...]).mT @ (blocks[c, ...] @ z[c, ...]), len(bases), bytes_each
    )
