"""Sequences of spaces: whether they form a complex, and its factors, ranks and cohomology."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu.mesh import Mesh
from bbgpu.mesh.topology import Cached
from bbgpu_backends import HOST, Array, Backend, Sparse, warn

from .conditions import Clamped, Dirichlet, as_conditions
from .derivatives import curl, div, grad, rot
from .elimination import RankWarning, eliminate, row_maxima
from .families import H1, L2, HCurl, HDiv, powell_sabin_pressure
from .functionals import Rows, row_norms
from .null_space import NullSpace
from .operand import Operand
from .row_space import local_factor
from .space import Space

ROUNDOFF = 1e-9  # of a row's size before cancellation


def reduced_map(operand: Operand, source: NullSpace, into: Space, target: NullSpace) -> Sparse:
    """The operand from coordinates to coordinates, on the host: D Z₀ = Z₁ (this)."""
    rows = operand._broken(into, HOST)[target.determining]
    rows.eliminate_zeros()
    basis = source.broken(HOST)
    result = rows @ basis
    history = row_maxima(abs(rows) @ abs(basis))
    result.data[abs(result.data) < 1e-13 * np.repeat(history, np.diff(result.indptr))] = 0
    result.eliminate_zeros()
    return result


def free_constants(space: Space, rows: Rows) -> Array:
    """A broken coefficient for each independent locally constant function that meets the rows."""
    n_pieces, piece = space.mesh._topology.pieces()
    n, k = space.components, space.layout.size
    constants = HOST.selection((n * piece[:, None] + np.arange(k) % n).ravel(), n * n_pieces)
    free = eliminate(rows.matrix @ constants, history=row_maxima(rows.matrix)).free
    return k * np.unique(piece, return_index=True)[1][free // n] + free % n


def _inherited(bc: Any, space: Space) -> list[Any] | None:
    """What conditions mean for one space of a sequence: a clamp leaves a C^0 space its value."""
    if not space._has_trace:
        return None
    return [
        Dirichlet(on=c.on) if isinstance(c, Clamped) and space.smoothness < 1 else c
        for c in as_conditions(bc)
    ]


class Complex(Cached):
    """Spaces joined by derivatives, as in `Complex([V0, V1, V2], [grad, curl])`.

    `bc` is one condition for every space that has a trace, or a list with an entry for each space.
    `form` is that of the C^r rows to which `factors` refers.
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        derivatives: Sequence[Callable],
        bc: Any = None,
        *,
        form: str = "coefficient",
    ) -> None:
        if len(spaces) != len(derivatives) + 1 or not derivatives:
            raise ValueError(
                f"{len(spaces)} spaces cannot be joined by {len(derivatives)} derivatives"
            )
        if form not in ("coefficient", "derivative"):
            raise ValueError(f"form must be 'coefficient' or 'derivative', not {form!r}")
        self.spaces, self.derivatives, self.form = tuple(spaces), tuple(derivatives), form
        if (
            isinstance(bc, list | tuple)
            and len(bc) == len(spaces)
            and any(item is None or isinstance(item, list | tuple) for item in bc)
        ):
            self.bc = list(bc)
        else:
            self.bc = [_inherited(bc, space) for space in spaces]
        self._broken = [
            derivative(source)._broken(target, HOST)
            for derivative, (source, target) in zip(derivatives, pairwise(spaces), strict=True)
        ]
        for matrix in self._broken:
            matrix.eliminate_zeros()

    @classmethod
    def de_rham(
        cls,
        mesh: Mesh,
        degree: int,
        bc: Any = None,
        *,
        trimmed: bool = False,
        rotated: bool = False,
        backend: str | Backend = "auto",
    ) -> "Complex":
        """H1 → H(curl) → L2, or if `rotated` through H(div). `degree` is that of the vectors."""
        vectors = (HDiv if rotated else HCurl)(mesh, degree, trimmed=trimmed, backend=backend)
        scalars = H1(mesh, degree + 1, backend=vectors.backend)
        densities = L2(mesh, degree - (not trimmed), backend=vectors.backend)
        return cls([scalars, vectors, densities], [rot, div] if rotated else [grad, curl], bc)

    @classmethod
    def powell_sabin(
        cls, mesh: Mesh, bc: Any = None, *, backend: str | Backend = "auto"
    ) -> "Complex":
        """S¹₂ → [S⁰₁]² → constants on the Powell-Sabin split of `mesh`, which it makes if need be.

        With `bc=Clamped(on=...)`, the vectors vanish there too.
        """
        mesh = mesh if mesh._macro else mesh.powell_sabin()
        conditions = as_conditions(bc)
        clamps = [condition for condition in conditions if isinstance(condition, Clamped)]
        if len(clamps) < len(conditions):
            raise ValueError("the Powell-Sabin complex takes Clamped conditions only")
        walls = [clamp.on for clamp in clamps]
        held = False if not walls else True if any(on is None for on in walls) else walls
        scalars = H1(mesh, 2, smoothness=1, backend=backend)
        vectors = H1(mesh, 1, components=2, backend=scalars.backend)
        pressures = powell_sabin_pressure(mesh, boundary=held, backend=scalars.backend)
        return cls([scalars, vectors, pressures], [rot, div], conditions)

    def __repr__(self) -> str:
        steps = zip(self.derivatives, self.spaces[1:], strict=True)
        return (
            f"<Complex {self.spaces[0]}" + "".join(f" -{d.__name__}-> {V}" for d, V in steps) + ">"
        )

    def _rows(self, slot: int) -> Rows:
        space = self.spaces[slot]
        return self.cached(
            ("rows", slot), lambda: space._all_rows(space._further_rows(self.bc[slot], self.form))
        )

    def _null_space(self, slot: int) -> NullSpace:
        return self.cached(
            ("null space", slot),
            lambda: self.spaces[slot]._reduction(self.bc[slot]).explicit().null_space,
        )

    def _test(self, step: int) -> tuple[Sparse, Array, Array]:
        """The local factor, each row's residual, and the rows that are right only globally."""

        def compute() -> tuple[Sparse, Array, Array]:
            source, target, derivative = self._rows(step), self._rows(step + 1), self._broken[step]
            factor = local_factor(source, target, derivative, self.spaces[step].layout.size)
            left = target.matrix @ derivative - factor @ source.matrix
            sizes = row_norms(abs(target.matrix) @ abs(derivative))
            residuals = np.sqrt((abs(left) ** 2).sum(axis=1)) / sizes
            # Rows from farther away may yet give a failing row: ask the null space itself.
            failing = np.flatnonzero(residuals > ROUNDOFF)
            if len(failing):
                basis = self._null_space(step).broken(HOST)
                unit = basis @ scipy.sparse.diags_array(1 / row_norms(basis.T))
                residuals[failing] = row_maxima(left[failing] @ unit) / sizes[failing]
            return factor, residuals, failing[residuals[failing] <= ROUNDOFF]

        return self.cached(("test", step), compute)

    @property
    def residuals(self) -> tuple[float, ...]:
        """For each derivative, the largest relative residual of the row-space test."""
        return tuple(float(self._test(k)[1].max(initial=0)) for k in range(len(self._broken)))

    @property
    def failures(self) -> tuple[Array, ...]:
        """For each derivative, the edges (in `mesh.edges`) where it leaves the next space.

        -1 stands for rows that belong to no edge.
        """
        return tuple(
            np.unique(self._rows(k + 1).edges[self._test(k)[1] > ROUNDOFF])
            for k in range(len(self._broken))
        )

    @property
    def compatible(self) -> bool:
        """Whether each derivative maps into the next space, and two in a row give zero."""
        return max(self.residuals) <= ROUNDOFF and all(
            (row_maxima(second @ first) <= ROUNDOFF * row_maxima(abs(second) @ abs(first))).all()
            for first, second in pairwise(self._broken)
        )

    def _require_compatible(self) -> None:
        if not self.compatible:
            where = [
                f"{d.__name__} on {len(edges)} edges"
                for d, edges in zip(self.derivatives, self.failures, strict=True)
                if len(edges)
            ]
            cause = (
                f"it fails for {' and '.join(where)}"
                if where
                else "two derivatives in a row are not zero"
            )
            raise ValueError(f"the sequence is incompatible, and so not a complex: {cause}")

    @property
    def factors(self) -> tuple[Sparse, ...]:
        """B_k with C_{k+1} D_k = B_k C_k, edge by edge, for the raw `constraints` of the spaces."""
        self._require_compatible()
        return tuple(
            self.spaces[0].backend.sparse(self._factor(k)) for k in range(len(self._broken))
        )

    def _factor(self, step: int) -> Sparse:
        factor, _, distant = self._test(step)
        if not len(distant):
            return factor
        source = self._rows(step).matrix
        left = (self._rows(step + 1).matrix @ self._broken[step] - factor @ source)[distant]
        result = eliminate(source)
        square = source[result.independent][:, np.delete(np.arange(source.shape[1]), result.free)]
        rhs = np.delete(left.toarray(), result.free, axis=1).T
        weights = scipy.sparse.linalg.splu(square.T.tocsc().astype(rhs.dtype)).solve(rhs).T
        rows = HOST.selection(distant, factor.shape[0]).T
        return factor + rows @ scipy.sparse.csr_array(weights) @ HOST.selection(
            result.independent, source.shape[0]
        )

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self._null_space(slot).size for slot in range(len(self.spaces)))

    def _reduced(self, step: int) -> Sparse:
        self._require_compatible()
        operand, into = self.derivatives[step](self.spaces[step]), self.spaces[step + 1]
        return reduced_map(operand, self._null_space(step), into, self._null_space(step + 1))

    @property
    def reduced(self) -> tuple[Sparse, ...]:
        """The derivatives in the coordinates of `null_space`: D_k Z_k = Z_{k+1} reduced[k]."""
        return tuple(
            self.spaces[0].backend.sparse(self._reduced(k)) for k in range(len(self._broken))
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each derivative on its space."""

        self._require_compatible()
        return self.cached("ranks", lambda: tuple(map(self._rank, range(len(self._broken)))))

    def _rank(self, step: int) -> int:
        space = self.spaces[step]
        if self.derivatives[step] in (grad, rot) and space.layout.vertex:
            return self.dims[step] - len(free_constants(space, space._further_rows(self.bc[step])))
        result = eliminate(self._reduced(step))
        if result.doubtful:
            warn(f"the rank of derivative {step} is uncertain", RankWarning)
        return len(result.independent)

    @property
    def cohomology(self) -> tuple[int, ...]:
        """For each space, the dimension of the next derivative's kernel over the last's range."""
        around = pairwise((0, *self.ranks, 0))
        return tuple(dim - sum(ranks) for dim, ranks in zip(self.dims, around, strict=True))
