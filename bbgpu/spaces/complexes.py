"""Sequences of spaces: whether they form a complex, and its factors, ranks and cohomology."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu.constraints.elimination import NOISE, RankWarning, eliminate, row_maxima
from bbgpu.constraints.null_space import NullSpace
from bbgpu.constraints.row_space import local_factor
from bbgpu.constraints.rows import Rows, row_norms
from bbgpu.core.caching import Cached
from bbgpu.core.checks import check_choice
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Flat
from bbgpu_backends import HOST, Backend, Sparse, warn

from .conditions import Clamped, Conditions, Dirichlet, as_conditions
from .data import SpaceData
from .derivatives import Derivative, curl, div, grad, rot
from .families import H1, L2, HCurl, HDiv, powell_sabin_pressure
from .operand import Operand
from .reduction import Constraints
from .space import ROW_FORMS, Space

ROUNDOFF = 1e-9  # of a row's size before cancellation


def _broken(operand: Operand, into: SpaceData) -> Sparse:
    """The block diagonal D on the host, on the points on which smooth spaces build their rows."""
    lines = (operand.space if operand.space.row_orders() else into).straightened()
    geometry = Flat(lines.points, into.mesh.cells) if lines.shift else None
    matrix = HOST.block_diagonal(operand.blocks(Operand.of(into), HOST, geometry)).copy()
    matrix.eliminate_zeros()
    return matrix


def reduced_map(operand: Operand, source: NullSpace, into: SpaceData, target: NullSpace) -> Sparse:
    """The operand as a host matrix R between free dofs, so that D Z₀ = Z₁ R."""
    rows = _broken(operand, into)[target.determining]
    basis = source.broken(HOST)
    result = rows @ basis
    history = row_maxima(abs(rows) @ abs(basis))
    result.data[abs(result.data) < 1e-13 * np.repeat(history, np.diff(result.indptr))] = 0
    result.eliminate_zeros()
    return result


def free_constants(space: SpaceData, rows: Rows, noise: float = NOISE) -> tuple[np.ndarray, Sparse]:
    """Find independent locally constant functions that meet the rows.

    Returns for each a broken coefficient on which it is one, and the functions as broken columns.
    """
    n_pieces, piece = space.mesh.topology.pieces()
    n = space.components
    k = space.layout.size
    constants = HOST.selection((n * piece[:, None] + np.arange(k) % n).ravel(), n * n_pieces)
    result = eliminate(rows.matrix @ constants, history=row_maxima(rows.matrix), noise=noise)
    firsts = k * np.unique(piece, return_index=True)[1][result.free // n] + result.free % n
    return firsts, constants @ result.solution()[0]


def _inherited(bc: Conditions, space: Space) -> Conditions:
    """What conditions mean for one space of a sequence: a clamp leaves a C^0 space its value."""
    if not space.has_trace:
        return None
    return [
        Dirichlet(on=c.on) if isinstance(c, Clamped) and space.smoothness < 1 else c
        for c in as_conditions(bc)
    ]


class Complex(Cached):
    """Spaces joined by derivatives. See `compatible`, `factors`, `ranks` and `cohomology`.

    Parameters
    ----------
    spaces : list of Space
    derivatives : list
        One fewer, such as `[grad, curl]`.
    bc : conditions, optional
        For every space that has a trace; or a list with an entry for each space.
    form : {"coefficient", "derivative"}
        That of the C^r rows to which `factors` refers.

    Raises
    ------
    ValueError
        If a derivative's polynomials do not fit into the next space.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> spaces = [bb.H1(mesh, 2), bb.HCurl(mesh, 1), bb.L2(mesh, 0)]
    >>> bb.Complex(spaces, [bb.grad, bb.curl]).cohomology
    (1, 0, 0)
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        derivatives: Sequence[Derivative],
        bc: Conditions = None,
        *,
        form: str = "coefficient",
    ) -> None:
        if len(spaces) != len(derivatives) + 1 or not derivatives:
            raise ValueError(
                f"{len(spaces)} spaces cannot be joined by {len(derivatives)} derivatives"
            )
        check_choice(form, ROW_FORMS, "form")
        self.spaces = tuple(spaces)
        self.derivatives = tuple(derivatives)
        self.form = form
        if (
            isinstance(bc, list | tuple)
            and len(bc) == len(spaces)
            and any(item is None or isinstance(item, list | tuple) for item in bc)
        ):
            self.bc = list(bc)
        else:
            self.bc = [_inherited(bc, space) for space in spaces]
        self._constraints = list(map(Constraints, spaces, self.bc))
        self._broken = [
            _broken(derivative(source.ruled), target.ruled)
            for derivative, (source, target) in zip(
                derivatives, pairwise(self._constraints), strict=True
            )
        ]

    @classmethod
    def de_rham(
        cls,
        mesh: Mesh,
        degree: int,
        bc: Conditions = None,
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
        cls, mesh: Mesh, bc: Conditions = None, *, backend: str | Backend = "auto"
    ) -> "Complex":
        """S¹₂ → [S⁰₁]² → constants on the Powell-Sabin split of `mesh`, which it makes if need be.

        With `bc=Clamped(on=...)`, the vectors vanish there too.
        """
        mesh = mesh if mesh.macro else mesh.powell_sabin()
        conditions = as_conditions(bc)
        clamps = [condition for condition in conditions if isinstance(condition, Clamped)]
        if len(clamps) < len(conditions):
            raise ValueError("the Powell-Sabin complex takes Clamped conditions only")
        walls = [True if clamp.on is None else clamp.on for clamp in clamps]
        scalars = H1(mesh, 2, smoothness=1, backend=backend)
        vectors = H1(mesh, 1, components=2, backend=scalars.backend)
        pressures = powell_sabin_pressure(mesh, boundary=walls or False, backend=scalars.backend)
        return cls([scalars, vectors, pressures], [rot, div], conditions)

    def __repr__(self) -> str:
        steps = zip(self.derivatives, self.spaces[1:], strict=True)
        return (
            f"<Complex {self.spaces[0]}" + "".join(f" -{d.__name__}-> {V}" for d, V in steps) + ">"
        )

    def _rows(self, slot: int) -> Rows:
        return self.cached(("rows", slot), lambda: self._constraints[slot].all_rows(self.form))

    def _null_space(self, slot: int) -> NullSpace:
        return self._constraints[slot].null_space()

    def _test(self, step: int) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """Run the row-space test on one derivative.

        Returns the local factor, each row's residual, and the rows that pass only globally.
        """

        def compute() -> tuple[Sparse, np.ndarray, np.ndarray]:
            """Fit the factor patch by patch, and try the rows that fail on the null space."""
            source = self._rows(step)
            target = self._rows(step + 1)
            derivative = self._broken[step]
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
    def failures(self) -> tuple[np.ndarray, ...]:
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
        """The local factor, completed by a sparse solve for the rows that need distant ones."""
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
        columns = HOST.selection(result.independent, source.shape[0])
        return factor + rows @ scipy.sparse.csr_array(weights) @ columns

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self._null_space(slot).size for slot in range(len(self.spaces)))

    def _reduced(self, step: int) -> Sparse:
        self._require_compatible()
        source, into = (self._constraints[slot].ruled for slot in (step, step + 1))
        operand = self.derivatives[step](source)
        return reduced_map(operand, self._null_space(step), into, self._null_space(step + 1))

    @property
    def reduced(self) -> tuple[Sparse, ...]:
        """The derivatives on the columns of `null_space`: D_k Z_k = Z_{k+1} reduced[k]."""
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
            return self.dims[step] - len(free_constants(space, self._constraints[step].rows())[0])
        result = eliminate(self._reduced(step))
        if result.doubtful:
            warn(f"the rank of derivative {step} is uncertain", RankWarning)
        return len(result.independent)

    @property
    def cohomology(self) -> tuple[int, ...]:
        """For each space, the dimension of the next derivative's kernel over the last's range."""
        around = pairwise((0, *self.ranks, 0))
        return tuple(dim - sum(ranks) for dim, ranks in zip(self.dims, around, strict=True))
