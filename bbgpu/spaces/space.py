"""What all spaces share: broken coefficients, and the constraints whose kernel they are."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse

from bbgpu import bernstein
from bbgpu.mesh import Mesh
from bbgpu.mesh.topology import Cached
from bbgpu_backends import HOST, Array, Backend, Sparse, get_backend, to_numpy

from . import piola
from .elements import Layout, Polynomials
from .functionals import Rows, smoothness_rows
from .numbering import Numbering
from .operand import Operand

if TYPE_CHECKING:
    from .reduction import Reduction


def check_integer(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}")
    return int(value)


class Space(Cached):
    """Continuity is built into a numbering of the unknowns; further conditions are rows."""

    smoothness = 0
    components = 1
    trimmed = False
    layout: Layout
    _functions: Polynomials
    _mapping: piola.Mapping
    _own_rows: tuple[Rows, ...] = ()

    def __init__(
        self, mesh: Mesh, degree: int, lowest: int, backend: str | Backend, dtype: Any
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"a space needs a Mesh, not {type(mesh).__name__}")
        self.mesh = mesh
        self.degree = check_integer(degree, "degree", lowest, bernstein.MAX_DEGREE)
        self.dtype = np.dtype(dtype)
        if self.dtype not in (np.float32, np.float64):
            raise ValueError(
                f"dtype must be float32 or float64 (complex follows the data), not {dtype}"
            )
        self.backend = get_backend(backend)

    def __repr__(self) -> str:
        defaults = {"smoothness": min(self.smoothness, 0), "components": 1, "trimmed": False}
        options = "".join(
            f", {name}={getattr(self, name)}"
            for name, default in defaults.items()
            if getattr(self, name) != default
        )
        size = f"{self.mesh.n_triangles} triangles"
        return f"{type(self).__name__}(degree={self.degree}{options}; {size})"

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a value."""
        if self._mapping in (piola.COVARIANT, piola.CONTRAVARIANT):
            return (self.mesh.dimension,)
        return () if self.components == 1 else (self.components,)

    @property
    def operand(self) -> Operand:
        return Operand(self, (), self._functions, self._mapping, self.shape)

    @property
    def n_broken(self) -> int:
        return self.layout.size * self.mesh.n_triangles

    @property
    def dim(self) -> int:
        """The dimension, without boundary conditions."""
        if not self._is_numbered:
            return self._reduction(None).explicit().size
        return self._numbering().size

    def constraints(self, bc: Any = None, *, form: str = "coefficient") -> tuple[Sparse, Array]:
        """The raw (C, g), whose rows may be dependent.

        Rows run: continuity by edge, each higher order by edge, the space's own rows, then `bc`.
        `form` is that of the C^r rows, "coefficient" or "derivative".
        """
        if form not in ("coefficient", "derivative"):
            raise ValueError(f"form must be 'coefficient' or 'derivative', not {form!r}")
        backend = self.backend
        matrix, rest = self._numbering().jumps(), self._further_rows(bc, form)
        values = backend.zeros(matrix.shape[0])
        if len(rest):
            matrix = backend.block([[matrix], [backend.sparse(rest.matrix)]])
            given = backend.asarray(rest.values)
            values = backend.xp.concat([backend.cast(values, given.dtype), given])
        return matrix, values

    def null_space(self, bc: Any = None) -> Sparse:
        """A sparse Z of full rank whose range is the kernel of C."""
        return self._reduction(bc).explicit().null_space.broken(self.backend)

    def constrained(self, rows: Any, values: Any = 0) -> Self:
        """The subspace on which rows @ c = values.

        `rows` is a load, such as `load(V, 1)` for the mean or `V.point_values(x, y)`, or a dense
        or sparse matrix on the broken coefficients.
        """
        rows = to_numpy(rows.broken() if hasattr(rows, "broken") else rows)
        matrix = scipy.sparse.csr_array(
            rows if scipy.sparse.issparse(rows) else np.atleast_2d(rows)
        )
        if matrix.shape[1] != self.n_broken:
            raise ValueError(f"rows must have {self.n_broken} columns, not {matrix.shape[1]}")
        values = to_numpy(values) * 1.0
        if values.shape not in ((), matrix.shape[:1]):
            raise ValueError(f"{matrix.shape[0]} rows cannot take values of shape {values.shape}")
        if not (np.isfinite(values).all() and np.isfinite(matrix.data).all()):
            raise ValueError("rows and values must be finite")
        space = copy.copy(self)
        space._own_rows += (Rows(matrix * 1.0, np.broadcast_to(values, matrix.shape[0])),)
        return space

    def point_values(self, *x: Any) -> Sparse:
        """Rows that give the value at points: by point, then by component."""
        from .interpolation import point_rows

        return self.backend.sparse(point_rows(self.operand, x))

    def interpolate(self, f: Any) -> Any:
        """The field that matches f on edges, and then best inside each triangle."""
        from .interpolation import interpolate

        return interpolate(self, f)

    # For the rest of the library

    @property
    def _has_trace(self) -> bool:
        return bool(self.layout.rim or self._row_orders())

    @property
    def _is_numbered(self) -> bool:
        """Whether the numbering alone describes the space, with no rows beyond continuity."""
        return not (self._own_rows or self._row_orders())

    def _is_same(self, other: "Space") -> bool:
        def traits(V: Space) -> tuple[Any, ...]:
            rows = [id(rows) for rows in V._own_rows]
            frame = [getattr(V, name, None) for name in ("tangential", "normal")]
            return V.mesh is self.mesh, V._functions, V._mapping, V.smoothness, frame, rows

        return traits(self) == traits(other)

    def _on(self, backend: Backend) -> Self:
        space = copy.copy(self)
        space.backend = backend
        return space

    def _numbering(self, backend: Backend | None = None) -> Numbering:
        return Numbering.of(self.mesh._topology, self.layout, backend or self.backend)

    def _row_orders(self) -> range:
        """The orders of derivative across edges whose continuity takes rows."""
        return range(1, self.smoothness + 1)

    def _smooth_components(self, order: int, tangents: Array, normals: Array) -> Array:
        """(edges, m, components): the combinations whose derivative of this order is continuous."""
        n = self.components if order <= self.smoothness else 0
        return np.broadcast_to(np.eye(self.components)[:n], (len(tangents), n, self.components))

    def _inner_rows(self, form: str = "coefficient") -> Rows:
        """All rows beyond continuity that do not depend on boundary conditions."""

        def compute() -> Rows:
            return Rows.join([smoothness_rows(self, form), *self._own_rows], self.n_broken)

        return self.cached(("rows", form), compute)

    def _further_rows(self, bc: Any, form: str = "coefficient") -> Rows:
        if bc is None:
            return self._inner_rows(form)
        return Rows.join([self._inner_rows(form), self._reduction(bc).conditions], self.n_broken)

    def _all_rows(self, further: Rows) -> Rows:
        """The whole of C on the host, for the rows that follow continuity."""
        per_edge = self.layout.traces.shape[1]
        edges = np.repeat(np.arange(self.mesh._topology.n_interior_edges), per_edge)
        return Rows.join([Rows(self._numbering(HOST).jumps(), edges=edges), further], self.n_broken)

    def _reduction(self, bc: Any) -> "Reduction":
        from .reduction import Reduction

        return Reduction(self, bc)
