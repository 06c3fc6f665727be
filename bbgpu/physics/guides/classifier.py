"""What some modes of a chunk of samples look like: their polarization, and where they lie."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.forms import Form, mass
from bbgpu.systems.parts import BlockMatrices, LocalVectors, apply_parts
from bbgpu.systems.system import BlockForm
from bbgpu_backends import Array, to_numpy

from ..stretching import Stretching
from .degeneracy import COPIES, DegenerateModes, near_copies
from .guide import Guide
from .resolution import DOUBTFUL_SHARE, FALSE_SHARES, highest_part

TIE = 1e-5  # the weight of position, which decides between copies of one polarization
NUDGE = 0.01  # of the PML's strength


def share_inside(stretching: Stretching, x: Array, y: Array) -> tuple:
    """The weight of |E_t|² in the PML, where the computed field is the stretched one."""
    inside = stretching.absorbs(x, y) * (1.0 + 0 * x)
    first, last = (inside / abs(stretching.stretch(z, axis)) ** 2 for axis, z in enumerate((x, y)))
    return (first, 0), (0, last)


def share_outside(stretching: Stretching, x: Array, y: Array) -> Array:
    return ~stretching.absorbs(x, y) * (1.0 + 0 * x)


def _forms(guide: Guide) -> dict[str, Form]:
    """The masses by which modes are measured: in all, along x, by position, and in and out of the
    PML.
    """
    V = guide.section.V
    stretching = guide.section.stretching
    mesh = V.first.mesh
    places = (mesh.points[mesh.triangles].mean(axis=1) - stretching.low) / (
        stretching.high - stretching.low
    )
    forms = {
        "all": mass(V),
        "x": mass(V, ((1, 0), (0, 0))),
        "place": mass(V, places @ [-1, -0.618]),
    }
    if stretching.layers:
        forms["inside"] = mass(V, partial(share_inside, stretching))
        forms["outside"] = mass(V, partial(share_outside, stretching))
    return forms


def _diagonal(gram: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """The squared norms (samples, m) of some mixtures."""
    return np.asarray(np.einsum("sij,sik,skj->sj", mixtures.conj(), gram, mixtures).real)


class ModeClassifier:
    """Measures some modes of each sample of a chunk, through Gram matrices of E_t.

    Column c of the coefficients belongs to sample c modulo their number.
    """

    def __init__(self, guide: Guide, chunk: Chunk, local: LocalVectors) -> None:
        self.guide = guide
        self.chunk = chunk
        self.local = local
        self.backend = guide.backend
        self.E = guide.transverse(local)[0]

    def _image(self, name: str) -> Array:
        a = self.guide.cached("classifier", lambda: _forms(self.guide))[name]
        return self.chunk.cached(("classifier", name), lambda: a.elements(self.chunk)).apply(self.E)

    def _gram(self, left: Array, right: Array, conjugate: bool) -> np.ndarray:
        """The Gram matrices (samples, m, m) of two sets of coefficients."""
        xp = self.backend.xp
        samples = len(self.chunk)
        left, right = (
            xp.permute_dims(xp.reshape(x, (-1, x.shape[2] // samples, samples)), (2, 0, 1))
            for x in (left, right)
        )
        return to_numpy(
            self.backend.matmul((self.backend.conj(left) if conjugate else left).mT, right)
        )

    def _of_parts(self, parts: BlockMatrices, conjugate: bool) -> np.ndarray:
        images = apply_parts(parts, self.local)
        return np.sum([self._gram(self.local[i], x, conjugate) for i, x in images.items()], axis=0)

    def _squares(self, name: str, mixtures: np.ndarray) -> np.ndarray:
        return _diagonal(self._gram(self.E, self._image(name), True), mixtures)

    def mixtures(self, values: np.ndarray, power: Callable[[], BlockMatrices]) -> np.ndarray:
        """Find combinations (samples, m, m) that give each copy a meaning of its own.

        `values` are the eigenvalues -β², and `power` gives M. Copies are made orthogonal in M,
        and the one that is most like TE goes with the lowest value.
        """
        mixtures = np.tile(np.eye(values.shape[1], dtype=complex), (len(values), 1, 1))
        groups = [near_copies(own) for own in values]
        if not any(groups):
            return mixtures
        conjugate = self.guide.is_lossless or not self.guide.is_symmetric
        grams = [
            self._of_parts(power(), conjugate),
            self._gram(self.E, self._image("x") + TIE * self._image("place"), conjugate),
            self._gram(self.E, self._image("all"), conjugate),
            *(self._of_parts(parts, conjugate) for parts in self._slopes()),
        ]
        for i, own in enumerate(groups):
            for rows in own:
                block = np.ix_(rows, rows)
                metric, keys, sizes, dK, dM = (gram[i][block] for gram in grams)
                value = values[i, rows[0]]
                are_equal = np.ptp(abs(values[i, rows] - value)) <= COPIES * abs(value)
                copies = DegenerateModes(metric, keys, sizes, dK - value * dM, conjugate)
                mixtures[i][block] = copies.separated(are_equal)
        return mixtures

    def _slopes(self) -> list[BlockMatrices]:
        """The derivatives of K and M in the wavenumber."""
        guide = self.guide

        def compute() -> list[BlockForm]:
            block_forms = guide.equations.block_forms(
                lambda weights: guide.wavenumbers * np.nan_to_num(2 * weights[0] - weights[1]), 0
            )
            return [BlockForm(x, guide.stiffness.spaces) for x in block_forms]

        return [x.parts(self.chunk) for x in guide.cached("slopes", compute)]

    def have_polarization(self, mixtures: np.ndarray) -> np.ndarray:
        """Mark the mixtures (samples, m) that have the wanted polarization."""
        if self.guide.polarization is None:
            return np.ones(mixtures.shape[:2], bool)
        is_te = 2 * self._squares("x", mixtures) > self._squares("all", mixtures)
        return is_te == (self.guide.polarization == "te")

    def resolution(
        self, squares: np.ndarray, mixtures: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark the mixtures (samples, m) that the mesh has made up, and all that it may have."""
        guide = self.guide
        V = guide.section.V
        shares = np.zeros(squares.shape)
        may_be_false = guide.may_be_false(self.chunk.samples, squares)
        if may_be_false.any():
            highest = guide.cached("highest", lambda: mass(highest_part(V)))
            gram = self._gram(self.E, highest.elements(self.chunk).apply(self.E), True)
            shares = may_be_false * _diagonal(gram, mixtures) / self._squares("all", mixtures)
        shares[guide.exceeds_bound(self.chunk.samples, squares)] = 1
        return shares > FALSE_SHARES[V.degree > 0], shares > DOUBTFUL_SHARE

    def in_pml(self, mixtures: np.ndarray) -> np.ndarray:
        inside, outside = (self._squares(name, mixtures) for name in ("inside", "outside"))
        return np.asarray(inside / (inside + outside))

    def means(self, *weights: np.ndarray) -> list[np.ndarray]:
        """Average numbers (n_triangles, samples) by |E_t|².

        Last comes how many triangles hold a mode.
        """
        backend = self.backend
        xp = self.backend.xp
        n, samples = weights[0].shape
        squares = backend.real(xp.sum(backend.conj(self.E) * self._image("all"), axis=1))
        shares = xp.reshape(squares / xp.sum(squares, axis=0), (n, -1, samples))
        factors = [*(backend.asarray(x[:, None, :] * 1.0) for x in weights), shares]
        *means, crowding = (to_numpy(xp.sum(shares * x, axis=0)).T for x in factors)
        return [*means, 1 / crowding]

    def power_shares(self, is_inside: np.ndarray) -> np.ndarray:
        """The share (samples, m) of |E × H| that lies on some triangles (n_triangles, samples)."""
        backend = self.backend
        xp = self.backend.xp
        n, samples = is_inside.shape
        turned_H = self.guide.transverse(self.local)[1]
        flows = xp.abs(xp.sum(backend.conj(turned_H) * self._image("all"), axis=1))
        shares = xp.reshape(flows / xp.sum(flows, axis=0), (n, -1, samples))
        return to_numpy(xp.sum(shares * backend.asarray(is_inside[:, None, :] * 1.0), axis=0)).T

    def sensitivities(
        self, values: np.ndarray, pencil: tuple[BlockMatrices, BlockMatrices]
    ) -> np.ndarray:
        """Compute d(value) / d log(the PML's strength) to first order, for a symmetric pencil."""
        guide = self.guide
        squares = self.guide.wavenumbers**2

        def nudged() -> list[BlockForm]:
            block_forms = guide.stronger(1 + NUDGE).block_forms(
                lambda weights: squares * weights[0]
            )
            return [BlockForm(x, guide.stiffness.spaces) for x in block_forms]

        others = self.chunk.cached(
            "nudged", lambda: [x.parts(self.chunk) for x in guide.cached("nudged", nudged)]
        )
        K, M, new_K, new_M = (
            self._of_parts(parts, False).diagonal(axis1=1, axis2=2) for parts in (*pencil, *others)
        )
        return np.asarray((new_K - K - values * (new_M - M)) / (NUDGE * M))
