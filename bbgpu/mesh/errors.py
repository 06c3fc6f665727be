"""The error for a bad mesh, and the limit on its size."""

# Six times this many corners, the largest table of the topology, still have 32-bit indices.
MAX_TRIANGLES = 200_000_000


class MeshError(ValueError):
    """A mesh or a mesh file cannot be used. The message names the place and the cause.

    Examples
    --------
    >>> try:
    ...     bb.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 3]])
    ... except bb.MeshError as error:
    ...     print(error)
    triangle 0 refers to point 3, but the points are numbered 0 to 2
    """


def check_size(n_triangles: int) -> None:
    if n_triangles > MAX_TRIANGLES:
        raise MeshError(f"{n_triangles:,} triangles are beyond the limit of {MAX_TRIANGLES:,}")
