"""Ranks and null spaces, against known dimensions."""

from math import comb

import numpy as np
import pytest

import bbgpu as bb
from helpers import FAMILIES, jiggled, random_mesh, reference


@pytest.mark.parametrize(
    "make",
    [
        *(lambda mesh, f=f: f(mesh, 3) for f in FAMILIES.values()),
        lambda mesh: bb.H1(mesh, 5, smoothness=2),
        lambda mesh: bb.H1(mesh, 4, smoothness=1, components=2),
        lambda mesh: bb.VectorSpline(mesh, 3, tangential=1, normal=-1),
    ],
)
def test_z_spans_the_kernel_of_c(xp, make):
    V = make(jiggled(2))
    for bc in None, bb.Dirichlet(on="left"), bb.Periodic("bottom", "top", 0.7):
        Z = bb.to_numpy(V.null_space(bc)).toarray()
        for form in "coefficient", "derivative":
            C = bb.to_numpy(V.constraints(bc, form=form)[0]).toarray()
            C = C / np.linalg.norm(C, axis=1, keepdims=True)
            assert abs(C @ Z).max() < 1e-11 * abs(Z).max()
            assert (
                np.linalg.matrix_rank(Z)
                == Z.shape[1]
                == V.n_broken - np.linalg.matrix_rank(C, 1e-10)
            )


@pytest.mark.parametrize("kind", ["symmetric", "generic"])
def test_morgan_scott(kind):
    data = reference("morgan_scott")
    for scale, shift in (1, 0), (1e-7 / 3, 0), (0.1, 1000):
        mesh = bb.Mesh(scale * np.array(data[kind]["vertices"]) + shift, data["triangles"])
        for case in data[kind]["dims"]:
            assert bb.H1(mesh, case["d"], smoothness=case["r"]).dim == case["dim"]


@pytest.mark.parametrize(("r", "d"), [(0, 3), (1, 5), (1, 6), (2, 8), (2, 9), (3, 11)])
@pytest.mark.parametrize("mesh", [bb.unit_square(4), bb.unit_square(4, "right"), random_mesh(1, 4)])
def test_schumakers_dimension_formula(mesh, r, d):
    rim = mesh.edges[mesh.select_edges()]
    expected = comb(d + 2, 2) + (mesh.n_edges - len(rim)) * comb(d + 1 - r, 2)
    for vertex in np.setdiff1d(range(mesh.n_vertices), rim):
        ends = mesh.points[mesh.edges[(mesh.edges == vertex).any(axis=1)]] @ [1, 1j]
        slopes = len(set(np.round(np.exp(2j * np.angle(ends[:, 1] - ends[:, 0])), 9)))
        expected += (
            comb(r + 2, 2)
            - comb(d + 2, 2)
            + sum(max(r + j + 1 - j * slopes, 0) for j in range(1, d - r + 1))
        )
    assert bb.H1(mesh, d, smoothness=r).dim == expected


def test_full_smoothness_leaves_the_polynomials():
    assert bb.H1(jiggled(8), 3, smoothness=3).dim == 10


def test_a_close_rank_decision_warns():
    with pytest.warns(bb.RankWarning, match="nearly singular"):
        assert bb.H1(jiggled(4, 1e-10), 5, smoothness=1).dim in range(259, 264)
