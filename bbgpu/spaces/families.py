"""The spaces themselves. Each is a local basis, a mapping and a choice of edge functionals."""

import numpy as np
from numpy.typing import DTypeLike

from bbgpu.bernstein import elements
from bbgpu.bernstein.elements import Layout
from bbgpu.calculus import piola
from bbgpu.constraints.rows import rows_from
from bbgpu.core.checks import check_integer
from bbgpu.core.types import Selection
from bbgpu.mesh import Mesh, MeshError
from bbgpu_backends import Backend

from .space import Space

MAX_COMPONENTS = 64


def _require_flat_plane(mesh: Mesh, what: str) -> None:
    if mesh.curved or mesh.dimension != 2:
        kind = "curved" if mesh.curved else "a surface"
        raise MeshError(f"{what} needs flat triangles in the plane, and this mesh is {kind}")


class H1(Space):
    """S^r_d: piecewise polynomials with r continuous derivatives, or copies of them.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        From 1 to 20.
    smoothness : int
        r, from 0 to the degree.
    components : int
    backend : {"auto", "numpy", "cupy"}
        By default CuPy if a GPU works.
    dtype : {"float64", "float32"}
        float32 is for assembly only. Complex numbers follow the data.

    Raises
    ------
    ValueError
        If a number is out of its range.
    MeshError
        If smoothness is asked for on curved triangles or on a surface.

    Examples
    --------
    >>> bb.H1(bb.unit_square(2), 2).dim
    25
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        smoothness: int = 0,
        components: int = 1,
        backend: str | Backend = "auto",
        dtype: DTypeLike = "float64",
    ) -> None:
        super().__init__(mesh, degree, 1, backend, dtype)
        self.smoothness = check_integer(smoothness, "smoothness", 0, degree)
        self.components = check_integer(components, "components", 1, MAX_COMPONENTS)
        if smoothness:
            _require_flat_plane(mesh, f"C^{smoothness} smoothness")
        self.layout = elements.continuous_layout(self.degree, self.components)
        self.functions = elements.scalar_copies(self.degree, self.components)
        self.mapping = ("value", self.components)


class L2(Space):
    """Piecewise polynomials with no continuity. On curved triangles they map as densities.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        From 0 to 20.
    components : int
    backend : {"auto", "numpy", "cupy"}
        By default CuPy if a GPU works.
    dtype : {"float64", "float32"}
        float32 is for assembly only. Complex numbers follow the data.

    Raises
    ------
    ValueError
        If a number is out of its range.

    Examples
    --------
    >>> bb.L2(bb.unit_square(2), 1).dim
    24
    """

    smoothness = -1

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        components: int = 1,
        backend: str | Backend = "auto",
        dtype: DTypeLike = "float64",
    ) -> None:
        super().__init__(mesh, degree, 0, backend, dtype)
        self.components = check_integer(components, "components", 1, MAX_COMPONENTS)
        self.functions = elements.scalar_copies(self.degree, self.components)
        self.layout = Layout(0, 0, self.functions.table.shape[2])
        self.mapping = ("scaled density" if mesh.curved else "value", self.components)


class _EdgeSpace(Space):
    """What H(curl) and H(div) share: the Nédélec basis, which H(div) maps with a rotation."""

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        trimmed: bool = False,
        backend: str | Backend = "auto",
        dtype: DTypeLike = "float64",
    ) -> None:
        super().__init__(mesh, degree, 0, backend, dtype)
        if degree == 0 and not trimmed:
            raise ValueError("degree 0 needs trimmed=True: constant vectors have too few traces")
        self.trimmed = bool(trimmed)
        self.functions = elements.nedelec(self.degree, self.trimmed)
        self.layout = Layout(
            0, self.degree + 1, self.functions.table.shape[2] - 3 * self.degree - 3
        )
        self.operand.require_orientation()


class HCurl(_EdgeSpace):
    """Vector fields with a continuous tangential component.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        Of the traces, from 1 to 20; or from 0 if trimmed.
    trimmed : bool
        The first Nédélec space instead of the full P_d².
    backend : {"auto", "numpy", "cupy"}
        By default CuPy if a GPU works.
    dtype : {"float64", "float32"}
        float32 is for assembly only. Complex numbers follow the data.

    Raises
    ------
    ValueError
        If a number is out of its range.

    Examples
    --------
    >>> bb.HCurl(bb.unit_square(2), 0, trimmed=True).dim  # one for each edge
    16
    """

    mapping = piola.COVARIANT


class HDiv(_EdgeSpace):
    """Vector fields with a continuous normal component.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        Of the traces, from 1 to 20; or from 0 if trimmed.
    trimmed : bool
        The Raviart-Thomas space instead of the full P_d².
    backend : {"auto", "numpy", "cupy"}
        By default CuPy if a GPU works.
    dtype : {"float64", "float32"}
        float32 is for assembly only. Complex numbers follow the data.

    Raises
    ------
    ValueError
        If a number is out of its range.
    MeshError
        If the surface is not orientable.

    Examples
    --------
    >>> bb.HDiv(bb.unit_square(2), 1).dim
    32
    """

    mapping = piola.CONTRAVARIANT


class VectorSpline(Space):
    """Planar vectors whose components along and across each edge have their own smoothness.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        From 1 to 20.
    tangential, normal : int
        The smoothness of each component. -1 lets it jump.
    backend : {"auto", "numpy", "cupy"}
        By default CuPy if a GPU works.
    dtype : {"float64", "float32"}
        float32 is for assembly only. Complex numbers follow the data.

    Raises
    ------
    ValueError
        If a number is out of its range.
    MeshError
        If smoothness is asked for on curved triangles or on a surface.

    Examples
    --------
    >>> bb.VectorSpline(bb.unit_square(2), 1, tangential=-1, normal=0).dim  # as HDiv
    32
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
        dtype: DTypeLike = "float64",
    ) -> None:
        super().__init__(mesh, degree, 1, backend, dtype)
        _require_flat_plane(mesh, "VectorSpline")
        self.tangential = check_integer(tangential, "tangential", -1, degree)
        self.normal = check_integer(normal, "normal", -1, degree)
        self.smoothness = min(tangential, normal)
        self.functions = elements.scalar_copies(self.degree, 2)
        self.mapping = ("value", 2)
        self.layout = elements.continuous_layout(self.degree, 2)
        if self.smoothness < 0:
            self.layout = Layout(0, 0, self.layout.size)

    def row_orders(self) -> range:
        return range(int(self.smoothness >= 0), max(self.tangential, self.normal) + 1)

    def smooth_components(
        self, order: int, tangents: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        wanted = [order <= self.tangential, order <= self.normal]
        return np.stack([tangents, normals], axis=1)[:, wanted]


def powell_sabin_pressure(
    mesh: Mesh, *, boundary: Selection = False, backend: str | Backend = "auto"
) -> L2:
    """The divergences of continuous linear vectors on a mesh from `powell_sabin()`.

    These are the constants whose alternating sum around each singular vertex is zero. `boundary`
    names where the vectors are prescribed (True for everywhere), which adds the rows there.
    """
    if mesh.macro is None:
        raise MeshError("this needs a mesh made by powell_sabin()")
    _require_flat_plane(mesh, "the Powell-Sabin complex")
    n_interior = mesh.macro[1]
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
