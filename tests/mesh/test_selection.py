"""Selecting edges and triangles, and locating points."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import halves, transformed


def sector(radii, angles, squeeze=1.0):
    polar = bb.rectangle(radii, angles)
    r, t = polar.points.T
    return polar.moved(np.c_[r * np.cos(t), squeeze * r * np.sin(t)])


@pytest.mark.parametrize("squeeze", [1, 0.5])
@pytest.mark.parametrize("radii", [[1, 2], [1, 1.5, 2]])
@pytest.mark.parametrize("angles", [np.linspace(0, pi / 2, 7), pi / 2 * np.linspace(0, 1, 25) ** 2])
def test_a_union_of_predicates_selects_the_union(radii, angles, squeeze):
    mesh = sector(radii, angles, squeeze)
    sides = {
        "left": lambda x, y: np.isclose(np.hypot(x, y / squeeze), 1),
        "right": lambda x, y: np.isclose(np.hypot(x, y / squeeze), 2),
        "bottom": lambda x, y: np.isclose(y, 0),
        "top": lambda x, y: np.isclose(x, 0),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for names in ["right"], ["right", "bottom"], ["left", "right"], ["left", "top", "bottom"]:
            found = mesh.select_edges(
                lambda x, y, n=names: np.any([sides[s](x, y) for s in n], axis=0)
            )
            assert found.tolist() == mesh.select_edges(names).tolist()


def test_gaps_between_selected_edges_stay_out():
    strip = bb.rectangle(np.linspace(0, 1, 5), [0, 0.1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(strip.select_edges(lambda x, y: (y == 0) | (y == 0.1))) == 8
        assert len(strip.select_edges(lambda x, y: (y == 0) & ((x <= 0.25) | (x >= 0.5)))) == 3
    with pytest.warns(UserWarning, match="both ends of 1 boundary edges"):
        assert len(strip.select_edges(lambda x, y: (y == 0) | ((x == 1) & (y == 0.1)))) == 4


def test_indices_masks_and_pairs_select_too():
    mesh = halves(4)
    left, west = mesh.select_edges("left"), mesh.select_triangles("west")
    for given in left, mesh.boundaries["left"], np.isin(np.arange(mesh.n_edges), left):
        assert mesh.select_edges(given).tolist() == left.tolist()
    assert mesh.refined(west).n_triangles == mesh.refined("west").n_triangles
    with pytest.raises(bb.MeshError, match="triangles or tags"):
        mesh.named(regions={2: west, 3: west}).select_triangles(np.array([2, 3]))


@pytest.mark.parametrize("shape", ["slanted", "around a cylinder"])
def test_location_in_stretched_layers_takes_linear_memory(shape):
    def peak(rows):
        if shape == "slanted":
            mesh = transformed(
                bb.rectangle(np.linspace(0, 1, 11), np.linspace(0, 1, rows)), angle=0.7
            )
        else:
            mesh = sector(1 + np.geomspace(1e-6, 1, rows), np.linspace(0, 3, 11))
        weights = np.random.default_rng(0).dirichlet([3, 3, 3], mesh.n_triangles)
        points = np.einsum("ti,tid->td", weights, mesh.points[mesh.cells])
        tracemalloc.start()
        found = mesh.locate(np.vstack([points, -points - 3]))[0]
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found.tolist() == [*range(len(points)), *[-1] * len(points)]
        return size

    assert peak(1600) < 6 * peak(400)
