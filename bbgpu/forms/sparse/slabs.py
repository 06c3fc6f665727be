"""Writers of slabs: the values of many equally shaped groups of CSR rows, in one matrix product.

A group of rows sums a part of the element matrices of one or two triangles, its sides:

    out = Σ_s blocks[triangles[:, s]][sides[s].rows] @ sides[s].placement
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from bbgpu_backends import Array

from ..terms import FEW_FACTORS, ElementMatrices


class Side(NamedTuple):
    """What one triangle adds to a group of rows: which of its rows, and where their columns go."""

    rows: Array  # of the element matrix
    placement: Array  # (k, width), or (len(rows), k, width) if it differs from row to row


class Writer(Protocol):
    """Writes the values of many groups of rows from their triangles."""

    def write(self, triangles: Array | slice, out: Array) -> None:
        """Fill `out` for the groups whose `triangles` are a slice, or an array (groups, sides)."""


class GatherSource:
    """Element matrices in the form that is cheapest to gather: factors, a packed triangle, or
    blocks.
    """

    def __init__(self, elements: ElementMatrices) -> None:
        self.elements = elements
        reference = elements.reference
        k = elements.shape[0]
        self.is_factored = False
        self.places: Array | None = None  # of each entry in a packed upper triangle
        if reference is None or elements.dense:
            self.table = elements.blocks
        elif len(reference) <= max(FEW_FACTORS, k // 2):
            self.table = elements.product(np.eye(len(reference)))
            self.is_factored = True
        elif elements.symmetric:
            upper = np.triu_indices(k)
            self.places = np.zeros((k, k), int)
            self.places[upper] = self.places[upper[::-1]] = np.arange(len(upper[0]))
            self.table = elements.product(reference[:, *upper])
        else:
            self.table = elements.blocks

    def writer(self, sides: list[Side]) -> Writer:
        return (FromFactors if self.is_factored else FromEntries)(self, sides)


class FromFactors:
    """Writes rows as factors times the reference tensor, into which the placement is folded."""

    def __init__(self, source: GatherSource, sides: list[Side]) -> None:
        self.backend = source.elements.backend
        self.factors = source.table
        reference = source.elements.reference
        assert reference is not None
        pieces = [
            (reference[:, rows].swapaxes(0, 1) @ placement).swapaxes(0, 1)
            for rows, placement in sides
        ]
        self.placed = source.elements.upload(np.concatenate(pieces).reshape(-1, pieces[0][0].size))

    def write(self, triangles: Array | slice, out: Array) -> None:
        backend = self.backend
        side_by_side = backend.xp.reshape(backend.take(self.factors, triangles), (out.shape[0], -1))
        backend.matmul_into(side_by_side, self.placed, out)


class FromEntries:
    """Writes rows by gathering rows of the blocks, or entries of the packed ones."""

    def __init__(self, source: GatherSource, sides: list[Side]) -> None:
        backend = source.elements.backend
        self.backend = source.elements.backend
        self.n_sides = len(sides)
        self.stride = source.table.shape[1]
        k = source.elements.shape[1]
        items = np.stack([side.rows for side in sides], axis=1)
        owners = np.broadcast_to(np.arange(len(sides)), items.shape)
        placement = np.concatenate([side.placement for side in sides], axis=-2)
        if placement.ndim == 3:
            placement = scipy.linalg.block_diag(*placement)
        self.table = backend.xp.reshape(source.table, (-1, k) if source.places is None else (-1,))
        if source.places is not None:
            used = np.flatnonzero(placement.any(axis=1))
            owners = np.repeat(owners, k).reshape(-1, len(placement))[:, used]
            items = source.places[items].reshape(-1, len(placement))[:, used]
            placement = placement[used]
        self.is_copy = np.array_equal(placement, np.eye(len(placement)))
        self.items = backend.asarray(items.ravel())
        self.owners = backend.asarray(owners.ravel())
        self.placement = source.elements.upload(placement)

    def write(self, triangles: Array | slice, out: Array) -> None:
        """Gather the items of each group's triangles, and place them by a product unless they are
        in order.
        """
        backend = self.backend
        xp = self.backend.xp
        if isinstance(triangles, slice):
            starts = backend.arange(triangles.start, triangles.stop)[:, None] * self.stride
        else:
            starts = backend.cast(triangles, xp.int64) * self.stride
        if self.n_sides > 1:
            starts = backend.take_columns(starts, self.owners)
        picked = backend.take(self.table, self.items + starts)
        if self.is_copy:
            out[...] = xp.reshape(picked, out.shape)
        else:
            height, width = self.placement.shape
            flat = xp.reshape(picked, (-1, height))
            backend.matmul_into(flat, self.placement, xp.reshape(out, (-1, width)))
