"""What all spaces offer: their constraints, their null space, and ways to make fields."""

import math
from typing import Protocol, Self, cast, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from bbgpu import bernstein
from bbgpu.bernstein import elements
from bbgpu.bernstein.elements import Layout
from bbgpu.calculus.batched.summands import length_of
from bbgpu.calculus.coefficients import Coefficient, as_number
from bbgpu.calculus.expressions import with_expressions
from bbgpu.constraints.rows import Rows
from bbgpu.constraints.storage import Coefficients
from bbgpu.core.batch import Batch, Chunk
from bbgpu.core.checks import batch_length, check_choice, check_integer
from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh
from bbgpu.mesh.mesh import MeshBatch
from bbgpu_backends import Array, Backend, Sparse, get_backend, to_numpy

from .conditions import Conditions
from .data import BatchOfLoads, SpaceData
from .field import Field
from .interpolation import interpolate, point_rows
from .operand import Operand
from .reduction import Constraints

ROW_FORMS = ("coefficient", "derivative")


@runtime_checkable
class Functional(Protocol):
    """A linear functional on broken coefficients, such as a load."""

    def broken(self) -> Array: ...


def _former_name(name: str) -> property:
    """Subclasses once used these hooks with a leading underscore."""
    return property(lambda self: getattr(self, name), lambda self, x: setattr(self, name, x))


class Space(SpaceData):
    """The kernel of a sparse matrix C on broken coefficients."""

    _functions = _former_name("functions")
    _mapping = _former_name("mapping")

    def __init_subclass__(cls) -> None:
        for name in "row_orders", "smooth_components", "functions", "mapping":
            if f"_{name}" in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])
            elif callable(vars(cls).get(name)):  # for super() in such a subclass
                setattr(cls, f"_{name}", vars(cls)[name])

    _row_orders = SpaceData.row_orders
    _smooth_components = SpaceData.smooth_components

    def __init__(
        self, mesh: Mesh, degree: int, lowest: int, backend: str | Backend, dtype: DTypeLike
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

    @property
    def operand(self) -> Operand:
        return Operand.of(self)

    @property
    def dim(self) -> int:
        """The dimension, without boundary conditions."""
        return self.dofmap().size if self.is_numbered else Constraints(self).null_space().size

    def constraints(
        self, bc: Conditions = None, *, form: str = "coefficient"
    ) -> tuple[Sparse, Array]:
        """The raw (C, g), whose rows may be dependent.

        Rows run: continuity by edge, each higher order by edge, the space's own rows, then `bc`.
        `form` is that of the C^r rows, "coefficient" or "derivative".
        """
        check_choice(form, ROW_FORMS, "form")
        backend = self.backend
        matrix = self.dofmap().jumps()
        values = backend.zeros(matrix.shape[0])
        if bc is None and self.is_numbered:
            return matrix, values
        rest = Constraints(self, bc).rows(form)
        if not len(rest):
            return matrix, values
        matrix = backend.block([[matrix], [backend.sparse(rest.matrix)]])
        return matrix, backend.joined([values, backend.asarray(rest.values)])

    def null_space(self, bc: Conditions = None) -> Sparse:
        """A sparse Z of full rank whose range is the kernel of C."""
        return Constraints(self, bc).null_space().broken(self.backend)

    def constrained(self, rows: Functional | Sparse | Numbers, values: Numbers = 0) -> Self:
        """The subspace on which rows @ c = values.

        `rows` is a load, such as `load(V, 1)` for the mean or `V.point_values(x, y)`, or a dense
        or sparse matrix on the broken coefficients.
        """
        if isinstance(self.mesh, MeshBatch) and isinstance(rows, Functional):
            load = cast(BatchOfLoads, rows)
            space = self.first.replaced(row_loads=()).constrained(
                load[self.mesh.first_index], values
            )
            return self.replaced(own_rows=space.own_rows, row_loads=(*self.row_loads, load))
        if self.row_loads:
            raise ValueError(
                "on a batch of meshes, give the rows of a matrix before those of loads"
            )
        given = to_numpy(rows.broken() if isinstance(rows, Functional) else rows)
        matrix = scipy.sparse.csr_array(
            given if scipy.sparse.issparse(given) else np.atleast_2d(given)
        )
        if matrix.shape[1] != self.n_broken:
            raise ValueError(f"rows must have {self.n_broken} columns, not {matrix.shape[1]}")
        data = to_numpy(values) * 1.0
        if data.shape not in ((), matrix.shape[:1]):
            raise ValueError(f"{matrix.shape[0]} rows cannot take values of shape {data.shape}")
        if not (np.isfinite(data).all() and np.isfinite(matrix.data).all()):
            raise ValueError("rows and values must be finite")
        own = Rows(matrix * 1.0, np.broadcast_to(data, matrix.shape[0]))
        return self.replaced(own_rows=(*self.own_rows, own))

    def point_values(self, *x: Numbers) -> Sparse:
        """Rows that give the value at points: by point, then by component."""
        return self.backend.sparse(point_rows(self.operand, x))

    def from_vertices(self, values: Numbers | Batch) -> Field:
        """The field that is linear on each triangle, from values (components..., n_vertices).

        A batch of such values gives a batch of fields. Its components may also come last.
        """
        backend = self.backend
        xp = backend.xp
        mesh = self.mesh
        batch = batch_length([mesh.batch, len(values) if isinstance(values, Batch) else None])
        given = values if isinstance(values, Batch) else Batch(to_numpy(values)[None])
        array = given.take(np.arange(len(given)), backend)
        wanted = (*self.shape, mesh.n_vertices)
        if given is values and array.shape[1:] == wanted[::-1] != wanted:
            array = array.mT
        if array.shape[1:] != wanted:
            raise ValueError(
                f"values at the vertices must have shape {wanted}, not {array.shape[1:]}"
            )
        # A linear function's unknowns are its values, by rank of vertex and then by component.
        n = math.prod(self.shape)
        by_vertex = xp.permute_dims(xp.reshape(array, (len(given), n, -1)), (2, 1, 0))
        order = mesh.topology.cached(
            ("vertex order", backend),
            lambda: backend.asarray(np.argsort(mesh.topology.vertex_rank)),
        )
        columns = xp.reshape(backend.take(by_vertex, order), (-1, len(given)))
        columns = backend.repeated(columns, batch or 1) if given is not values else columns
        layout = Layout(n, 0, 0)
        if self.layout == layout and self.mapping[0] == "value" and self.is_numbered:
            return Field.of(self, Coefficients(columns), batch)
        linear = self.replaced(
            functions=elements.scalar_copies(1, n), mapping=("value", n), degree=1, layout=layout
        )
        operand = Operand(linear, (), linear.functions, linear.mapping, self.shape)
        return self.interpolate(Field.of(operand, Coefficients(columns), batch))

    def interpolate(self, f: Coefficient) -> Field:
        """The field that matches f on edges, and then best inside each triangle."""
        backend = self.backend
        xp = backend.xp
        batch = batch_length([self.mesh.batch, length_of(f)])
        if as_number(f) == 0 and self.is_numbered:
            return Field.of(
                self, Coefficients(backend.zeros((self.dofmap().size, batch or 1))), batch
            )
        space = self
        if batch:
            f = with_expressions(f, self.mesh, backend)
            space = self.on_mesh(self.mesh.stack(Chunk(np.arange(batch), backend))[0])
        with np.errstate(all="ignore" if batch else None):
            local = xp.reshape(interpolate(space, f), (self.mesh.n_triangles, batch or 1, -1))
        return Field.of(self, Coefficients(self.dofmap().collapsed(local.mT)), batch)
