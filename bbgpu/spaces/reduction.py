"""A space with its conditions: all rows beyond continuity, and their elimination."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bbgpu import bernstein
from bbgpu.constraints.elimination import NOISE, InconsistentDataError, RankWarning, eliminate
from bbgpu.constraints.null_space import NullSpace
from bbgpu.constraints.reduction import Reduction
from bbgpu.constraints.rows import Rows
from bbgpu.core.caching import Cached
from bbgpu.mesh.straightening import Copies, straightened
from bbgpu.mesh.topology import components
from bbgpu_backends import HOST, warn

from .conditions import Condition, Conditions, Dirichlet, as_conditions
from .data import SpaceData
from .functionals import continuity_rows, inner_rows
from .supports import warn_of_polygonal_support


class Constraints(Cached):
    """The rows of a space under its conditions, and their elimination.

    They come in three stages: the space's own, the exact conditions, and those with data.

    Elimination is a step of its own, as the augmented iteration needs only the rows.
    """

    def __init__(self, space: SpaceData, bc: Conditions = None) -> None:
        self.space = space
        self.bc = as_conditions(bc)
        self.ruled = space  # on whose points the rows are built
        copies = self.copies() if space.row_orders() else ()
        if copies:
            points = straightened(space.mesh, copies).points
            if not np.array_equal(points, space.straightened().points):
                self.ruled = space.replaced(copies=copies)
        exact, data = (
            [c.rows(self.ruled) for c in self.bc if c.has_data == kind] for kind in (False, True)
        )
        self.inner = inner_rows(self.ruled)
        self.is_long = self.inner.is_long(space.layout.size)
        self.exact, self.data = (Rows.join(parts, space.n_broken) for parts in (exact, data))
        if self.data.values.any() and (space.row_orders() or len(data) > 1):
            with self._naming_the_place():
                self.data = self._reconciled(data)
        if space.row_orders():
            self._warn_of_doubtful_lines()
        if space.smoothness > 0:
            warn_of_polygonal_support(
                space.mesh, self.ruled.straightened().points, self._hinges(data)
            )

    @staticmethod
    def of(space: SpaceData, conditions: list[Condition]) -> "Constraints":
        """The constraints.

        Those of zero values on named walls are kept, since loops repeat them.
        """
        walls = [c for c in conditions if isinstance(c, Dirichlet) and type(c) is Dirichlet]
        places = [c.on for c in walls if isinstance(c.value, int) and c.is_zero]
        names = tuple(tuple(on) if isinstance(on, list) else (on,) for on in places)
        are_named = all(isinstance(name, str | None) for own in names for name in own)
        if space.row_orders() or len(places) < len(conditions) or not are_named:
            return Constraints(space, conditions)
        return space.cached(("constraints", names), lambda: Constraints(space, conditions))

    def rows(self, form: str = "coefficient") -> Rows:
        """All rows beyond continuity."""
        return Rows.join([inner_rows(self.ruled, form), self.exact, self.data], self.space.n_broken)

    def all_rows(self, form: str = "coefficient") -> Rows:
        """The whole of C."""
        return Rows.join([continuity_rows(self.space), self.rows(form)], self.space.n_broken)

    # Elimination

    def eliminate(self) -> Reduction:
        """Eliminate all rows but the long ones, which are left for `border`."""
        with self._naming_the_place():
            return self.cached("all", lambda: self.before_data().imposed(self.data))

    def reduce(self) -> Reduction:
        """Eliminate the same rows, and warn if a rank decision was close."""
        doubtful = self.eliminate().doubtful
        if doubtful:
            warn(
                f"{doubtful} rank decisions in {self.space} were close to their tolerance, "
                f"so its dimension is uncertain: the mesh has nearly singular vertices, or the "
                f"space no local basis. method='augmented' solves without deciding.",
                RankWarning,
            )
        return self.eliminate()

    def null_space(self) -> NullSpace:
        """The null space of all rows, the long ones too."""
        return self.explicit().null_space

    def explicit(self) -> Reduction:
        return self.cached("explicit", lambda: self.reduce().imposed(self._long()))

    def border(self) -> tuple[Rows, np.ndarray]:
        """The independent long rows on the free dofs, and which of the long rows they are."""
        return self.cached("border", self._border)

    def independent_rows(self) -> np.ndarray:
        """A mask of `rows` with the same row space and full rank."""
        mask = self.reduce().independent.copy()
        mask[np.flatnonzero(self.is_long)[self.border()[1]]] = True
        return mask

    def _long(self) -> Rows:
        return _with_magnitude(self.inner[self.is_long])

    def _border(self) -> tuple[Rows, np.ndarray]:
        if not self.is_long.any():
            return Rows((0, self.eliminate().null_space.size)), np.zeros(0, int)
        matrix, values, history = self.eliminate().restricted(self._long())
        kept = eliminate(matrix, values, history=history).independent
        return Rows(matrix[kept], values[kept]), kept

    def before_data(self) -> Reduction:
        """The reduction by the space's own rows and the exact conditions."""
        own = self.ruled.cached("own null space", self._own)
        return self.cached("exact", lambda: own.imposed(self.exact))

    def _own(self) -> Reduction:
        start = Reduction.of_everything(self.space.dofmap(HOST), *_pivoting(self.space))
        reduction = start.imposed(_with_magnitude(self.inner[~self.is_long]))
        independent = np.zeros(len(self.is_long), bool)
        independent[~self.is_long] = reduction.independent
        return replace(reduction, independent=independent)

    # Data that does not fit together

    def _reconciled(self, parts: list[Rows]) -> Rows:
        """Adjust boundary data so that the space can meet it.

        Edge by edge, interpolants are only C^0. Where two conditions disagree at a point, the later
        wins.
        """
        start = self.before_data()
        try:
            fitted = start.fitted(self.data)
            return fitted if self.space.row_orders() else self.data
        except InconsistentDataError:
            if len(parts) == 1:
                raise
        for part in parts:
            start.fitted(part)  # each must be possible by itself
        owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        yields = self._meets_a_later_one(owners)
        values = self.data.values.copy()
        stages = [~yields, *(yields & (owners == i) for i in reversed(range(len(parts))))]
        for stage, chosen in enumerate(stages):
            rows = start.fitted(self.data[chosen], at_any_cost=stage > 0)
            values = values.astype(np.result_type(values, rows.values))
            start = start.imposed(rows)
            values[chosen] = rows.values
        return self.data.with_values(values)

    def _meets_a_later_one(self, owners: np.ndarray) -> np.ndarray:
        """The data rows on an edge that ends on a later condition, and has no other itself."""
        mesh = self.space.mesh
        edges = self.data.edges
        links = [np.stack([copy.sources, copy.targets]).reshape(2, -1) for copy in self.copies()]
        same = components(mesh.n_vertices, *np.hstack([np.zeros((2, 0), int), *links]))[1]
        ends = same[mesh.edges[edges]]
        latest = np.full(mesh.n_vertices, -1)
        np.maximum.at(latest, ends, owners[:, None])
        n_owners = np.bincount(np.unique(np.stack([edges, owners]), axis=1)[0])
        return (latest[ends].max(axis=1) > owners) & (n_owners[edges] == 1)

    def copies(self) -> tuple[Copies, ...]:
        return tuple(copy for condition in self.bc for copy in condition.copies(self.space.mesh))

    @contextmanager
    def _naming_the_place(self) -> Iterator[None]:
        """Within the block, add the edge's position to an error about inconsistent data."""
        try:
            yield
        except InconsistentDataError as error:
            if error.edge < 0:
                raise
            mesh = self.space.mesh
            start, end = (
                np.array2string(x, precision=6) for x in mesh.points[mesh.edges[error.edge]]
            )
            raise InconsistentDataError(
                f"the boundary data is inconsistent: no function in {self.space} meets it, by "
                f"{error.gap:.3g} on the edge from {start} to {end}"
            ) from None

    def _hinges(self, data: list[Rows]) -> np.ndarray:
        """The edges on which the value is held, but not the slope."""
        edges = {True: [np.zeros(0, int)], False: [np.zeros(0, int)]}
        for condition, rows in zip((c for c in self.bc if c.has_data), data, strict=True):
            edges[isinstance(condition, Dirichlet)].append(rows.edges)
        return np.setdiff1d(np.concatenate(edges[True]), np.concatenate(edges[False]))

    def _warn_of_doubtful_lines(self) -> None:
        """Warn of kinks and nearly singular vertices that may be only rounding."""
        mesh = self.space.mesh
        lines = self.ruled.straightened()
        held = lines.doubtful[np.isin(lines.doubtful, self.data.edges).all(axis=1)]
        if len(held):
            place = mesh.points[np.intersect1d(*mesh.edges[held[0]])[0]].tolist()
            warn(
                f"the boundary turns by less than half a degree at {len(held)} points, such as "
                f"{place}. They are taken as corners, which stiffen {self.space}. If the side is "
                f"meant to be straight, give its points more digits",
                RankWarning,
            )
        if lines.nearly_singular and not self.space.has_local_basis:
            warn(
                f"{lines.nearly_singular} vertices are nearly singular, and are taken as regular, "
                f"which stiffens {self.space}. If they are meant to be, give them more digits",
                RankWarning,
            )


def _with_magnitude(rows: Rows) -> Rows:
    return Rows(rows.matrix, rows.values, magnitude=abs(rows.values).max(initial=0))


def _pivoting(space: SpaceData) -> tuple[np.ndarray, float]:
    """Each unknown's distance from a vertex, and the relative noise in the rows.

    Keeping the near ones free keeps Z local. Far from the origin, even double precision bends
    straight lines.
    """
    mesh = space.mesh
    dofmap = space.dofmap(HOST)
    rings = np.zeros(dofmap.size, np.int8)
    if not space.row_orders():
        return rings, NOISE
    exponents = bernstein.indices(space.degree)
    # On a Powell-Sabin mesh only the macro vertices, which come first, carry a basis.
    nearest = exponents[:, 0] if mesh.macro else exponents.max(axis=1)
    rings[dofmap.unknowns] = np.repeat(space.degree - nearest, space.components)
    ends = mesh.points[mesh.edges]
    offsets = abs(ends).max(axis=(1, 2)) / np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    return rings, max(NOISE, 8 * np.finfo(float).eps * offsets.max())
