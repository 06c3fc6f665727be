"""The spaces themselves. Each is a local basis, a mapping and a choice of edge functionals."""

from typing import Any

import numpy as np

from bbgpu.mesh import Mesh, MeshError
from bbgpu_backends import Array, Backend

from . import elements, piola
from .elements import Layout
from .functionals import rows_from
from .space import Space, check_integer

MAX_COMPONENTS = 64


def _require_flat_plane(mesh: Mesh, what: str) -> None:
    if mesh.curved or mesh.dimension != 2:
        kind = "curved" if mesh.curved else "a surface"
        raise MeshError(f"{what} needs flat triangles in the plane, and this mesh is {kind}")


class H1(Space):
    """S^r_d: piecewise polynomials with `smoothness` continuous derivatives, or copies of them."""

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        smoothness: int = 0,
        components: int = 1,
        backend: str | Backend = "auto",
        dtype: Any = "float64",
    ) -> None:
        super().__init__(mesh, degree, 1, backend, dtype)
        self.smoothness = check_integer(smoothness, "smoothness", 0, degree)
        self.components = check_integer(components, "components", 1, MAX_COMPONENTS)
        if smoothness:
            _require_flat_plane(mesh, f"C^{smoothness} smoothness")
        self.layout = elements.continuous_layout(self.degree, self.components)
        self._functions = elements.scalar_copies(self.degree, self.components)
        self._mapping = ("value", self.components)


class L2(Space):
    """Piecewise polynomials with no continuity. On curved triangles they map as densities."""

    smoothness = -1

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        components: int = 1,
        backend: str | Backend = "auto",
        dtype: Any = "float64",
    ) -> None:
        super().__init__(mesh, degree, 0, backend, dtype)
        self.components = check_integer(components, "components", 1, MAX_COMPONENTS)
        self._functions = elements.scalar_copies(self.degree, self.components)
        self.layout = Layout(0, 0, self._functions.table.shape[2])
        self._mapping = ("scaled density" if mesh.curved else "value", self.components)


class _EdgeSpace(Space):
    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        trimmed: bool = False,
        backend: str | Backend = "auto",
        dtype: Any = "float64",
    ) -> None:
        super().__init__(mesh, degree, 0, backend, dtype)
        if degree == 0 and not trimmed:
            raise ValueError("degree 0 needs trimmed=True: constant vectors have too few traces")
        self.trimmed = bool(trimmed)
        self._functions = elements.nedelec(self.degree, self.trimmed)
        self.layout = Layout(
            0, self.degree + 1, self._functions.table.shape[2] - 3 * self.degree - 3
        )
        self.operand.require_orientation()


class HCurl(_EdgeSpace):
    """Tangential continuity: full P_d², or if `trimmed` the first Nédélec space."""

    _mapping = piola.COVARIANT


class HDiv(_EdgeSpace):
    """Normal continuity: full P_d², or if `trimmed` the Raviart-Thomas space."""

    _mapping = piola.CONTRAVARIANT


class VectorSpline(Space):
    """Planar vectors whose components along and across each edge have their own smoothness.

    A smoothness of -1 lets that component jump.
    """

    components = 2

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        tangential: int,
        normal: int,
        backend: str | Backend = "auto",
        dtype: Any = "float64",
    ) -> None:
        super().__init__(mesh, degree, 1, backend, dtype)
        _require_flat_plane(mesh, "VectorSpline")
        self.tangential = check_integer(tangential, "tangential", -1, degree)
        self.normal = check_integer(normal, "normal", -1, degree)
        self.smoothness = min(tangential, normal)
        self._functions = elements.scalar_copies(self.degree, 2)
        self._mapping = ("value", 2)
        self.layout = elements.continuous_layout(self.degree, 2)
        if self.smoothness < 0:
            self.layout = Layout(0, 0, self.layout.size)

    def _row_orders(self) -> range:
        return range(int(self.smoothness >= 0), max(self.tangential, self.normal) + 1)

    def _smooth_components(self, order: int, tangents: Array, normals: Array) -> Array:
        wanted = [order <= self.tangential, order <= self.normal]
        return np.stack([tangents, normals], axis=1)[:, wanted]


def powell_sabin_pressure(
    mesh: Mesh, *, boundary: Any = False, backend: str | Backend = "auto"
) -> L2:
    """The divergences of continuous linear vectors on a mesh from `powell_sabin()`.

    These are the constants whose alternating sum around each singular vertex is zero. `boundary`
    names where the vectors are prescribed (True for everywhere), which adds the rows there.
    """
    if mesh._macro is None:
        raise MeshError("this needs a mesh made by powell_sabin()")
    _require_flat_plane(mesh, "the Powell-Sabin complex")
    n_interior = mesh._macro[1]
    space = L2(mesh, 0, backend=backend)
    # Each triangle is (macro vertex, edge point, incentre), in ascending order.
    macro, point, centre = mesh.cells.T
    around = np.lexsort((macro, centre, point))
    rows = rows_from(
        np.array([1.0, -1, -1, 1]), around[: 4 * n_interior].reshape(-1, 4), len(around)
    )
    space = space.constrained(rows)
    if boundary is not False:
        pairs = around[4 * n_interior :].reshape(-1, 2)
        held = np.bincount(mesh.edges[mesh.select_edges(boundary), 1], minlength=mesh.n_vertices)
        pairs = pairs[held[point[pairs[:, 0]]] == 2]
        space = space.constrained(rows_from(np.array([1.0, -1]), pairs, len(around)))
    return space
