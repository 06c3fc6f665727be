"""The unit normal: of a surface, or of edges in the plane."""

from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu_backends import HOST

from . import piola
from .coefficients import Tensor
from .expressions import Arithmetic


class Normal(Arithmetic):
    """The unit normal as an expression, computed from the geometry at each point."""

    is_portable = True
    backend = HOST

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.degree = int(mesh.curved)
        self.shape = (mesh.dimension,)

    def moved_to(self, mesh: Mesh) -> "Normal":
        if mesh.topology is not self.mesh.topology:
            raise ValueError("the normal of a batch of meshes is a coefficient on that batch only")
        return Normal(mesh)

    def values(self, at: Points) -> Tensor:
        if self.mesh.dimension == 3:
            return Tensor(self.shape, piola.unit_normal(self.mesh, at))
        if at.edge is None:
            raise ValueError("in the plane, only edges have a normal: integrate with boundary=")
        return Tensor(self.shape, piola.edge_direction(self.mesh, at, at.edge, outward=True))


def normal(mesh: Mesh) -> Arithmetic:
    """The unit normal of a surface, outward if it is closed; or in the plane, that of an edge.

    An edge's points out of the mesh, or on an interior line out of the integral's `region`.

    Parameters
    ----------
    mesh : Mesh

    Returns
    -------
    expression
        A coefficient, and on a surface a function of (x, y, z).

    Raises
    ------
    ValueError
        If the mesh is not orientable.

    Examples
    --------
    >>> print(f"{bb.normal(bb.sphere(2))(0.6, 0, 0.8)[2]:.1f}")
    0.8
    """
    mesh.require_orientation("normal")
    return Normal(mesh)
