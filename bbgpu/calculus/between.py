"""The integral of a product of two fields that may be on different planar meshes."""

from bbgpu.mesh.geometry import Points, dot

from .expressions import Arithmetic
from .intersection import common_points


def product_integral(u: Arithmetic, v: Arithmetic) -> complex:
    """∫ u · v over the part of the plane that both meshes cover. Nothing is conjugated."""
    if u.mesh is v.mesh:
        return complex((u * v).sum().integral())
    backend = u.backend
    total = 0j
    for common in common_points(u.mesh, v.mesh, u.degree + v.degree):
        values = []
        for w, triangles, places in zip((u, v), common.triangles, common.barycentric, strict=True):
            where = backend.asarray(triangles), backend.asarray(places[:, None, :])
            values.append(w.to(backend).values(Points(w.mesh.geometry, backend, *where)).entries)
        total += complex(backend.xp.sum(dot(*values) * backend.asarray(common.weights)))
    return total
