"""The meshes and wavelengths of a study, as users give them."""

from collections.abc import Sequence

import numpy as np

from bbgpu.core.batch import Batch, on_host
from bbgpu.mesh import Mesh


def as_batch(meshes: Mesh | Sequence[Mesh]) -> Mesh | Sequence[Mesh]:
    """Join a list of meshes into a batch, if they differ only in their points."""
    if isinstance(meshes, Mesh):
        return meshes
    if not meshes or not all(isinstance(x, Mesh) and not x.batch for x in meshes):
        raise TypeError("expected a mesh, a batch of meshes or a list of meshes")

    def are_alike(a: Mesh, b: Mesh) -> bool:
        own, other = (
            [x.cells, x.orientation, *x.regions.values(), *x.boundaries.values()] for x in (a, b)
        )
        names = [
            [*x.regions, *x.boundaries, x.regions.tags, x.boundaries.tags, x.dimension]
            for x in (a, b)
        ]
        return not b.curved and names[0] == names[1] and all(map(np.array_equal, own, other))

    if not all(are_alike(meshes[0], x) for x in meshes):
        return list(meshes)
    return meshes[0].moved(Batch(np.stack([x.points for x in meshes])))


def checked_wavelengths(wavelength: object) -> np.ndarray:
    given = on_host(wavelength)
    is_valid = given.ndim <= 1 and given.size and given.dtype.kind in "iuf"
    if not (is_valid and ((given > 0) & (given < np.inf)).all()):
        raise ValueError("wavelength must be a positive number, or a 1-D array of them")
    return given.astype(float)
