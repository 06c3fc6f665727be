"""Nested dissection must not depend on the shape of the triangles."""

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.mesh.ordering import leaf_codes
from bbgpu.solvers.direct.dissection import plan_tree


def fill(mesh):
    """The entries of the factors in degree 2."""
    dofmap = bb.H1(mesh, 2).dofmap()
    tree = plan_tree(np.array(dofmap.unknowns), dofmap.size, leaf_codes(mesh), 4, 0, None)
    inner, kept = np.diff(tree.inner_starts), np.diff(tree.kept_starts)
    return (inner * (inner + 1) // 2 + inner * kept).sum()


SHAPES = {
    "flat": lambda z: z.real + 1e-3j * z.imag,
    "turned": lambda z: (z.real + 1e-3j * z.imag) * np.exp(0.7j),
    "bent": lambda z: (1 + 0.01 * z.imag / z.imag.max()) * np.exp(3j * z.real / z.real.max()),
    "boundary layer": lambda z: z.real + 1j * np.expm1(8 * z.imag / z.imag.max()) / 1e3,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cells", [(8, 300), (48, 48)])
def test_stretched_triangles_cost_little_more(shape, cells):
    grid = bb.rectangle(*(np.arange(n + 1.0) for n in cells))
    z = SHAPES[shape](grid.points @ [1, 1j])
    assert fill(bb.Mesh(np.c_[z.real, z.imag], grid.triangles)) < 1.3 * fill(grid)


def test_the_fill_grows_like_n_log_n():
    assert fill(bb.unit_square(64)) < 5.3 * fill(bb.unit_square(32))


def test_separate_pieces_are_ordered_apart():
    strip = bb.rectangle([0, 1, 2], np.linspace(0, 1, 101))
    points = np.vstack([strip.points, strip.points + np.array([0, 2])])
    both = bb.Mesh(points, np.vstack([strip.triangles, strip.triangles + strip.n_vertices]))
    assert fill(both) < 2.2 * fill(strip)
