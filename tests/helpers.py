"""Meshes and measures that several test files use."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial import Delaunay

import bbgpu as bb

ROOT = Path(__file__).parents[1]
DATA, SHARED = ROOT / "tests/data", ROOT.parent / "shared"
FAMILIES = {
    "H1": lambda mesh, d: bb.H1(mesh, d),
    "H1 vector": lambda mesh, d: bb.H1(mesh, d, components=2),
    "HCurl": lambda mesh, d: bb.HCurl(mesh, d),
    "HDiv": lambda mesh, d: bb.HDiv(mesh, d),
    "Nedelec": lambda mesh, d: bb.HCurl(mesh, d - 1, trimmed=True),
    "RT": lambda mesh, d: bb.HDiv(mesh, d - 1, trimmed=True),
}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the external file {name} is absent")
    return SHARED / name


def reference(name):
    return json.loads((DATA / "references.json").read_text())[name]


def close(found, expected, rtol=1e-11):
    """Relative to the largest expected entry, for arrays or sparse matrices on any device."""
    found, expected = (
        x.toarray() if scipy.sparse.issparse(x) else x for x in map(bb.to_numpy, (found, expected))
    )
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(
        found, expected, rtol=0, atol=rtol * abs(expected).max(), equal_nan=False
    )


def jiggled(n, amount=0.2, seed=0, diagonals="alternating"):
    mesh = bb.unit_square(n, diagonals)
    inside = ((mesh.points > 0) & (mesh.points < 1)).all(axis=1, keepdims=True)
    return mesh.moved(
        mesh.points
        + inside * np.random.default_rng(seed).uniform(-amount, amount, (len(inside), 2)) / n
    )


def shuffled(mesh, seed=0):
    """Vertices renumbered; triangles reordered, rotated and flipped."""
    random = np.random.default_rng(seed)
    new = random.permutation(mesh.n_vertices)
    triangles = random.permuted(random.permutation(new[mesh.triangles]), axis=1)
    return bb.Mesh(
        mesh.points[np.argsort(new)],
        triangles,
        boundaries={k: new[v] for k, v in mesh.boundaries.items()},
    )


def random_mesh(seed, n=3):
    """An unstructured unit square."""
    points = jiggled(n, 0.3, seed).points
    return shuffled(bb.Mesh(points, Delaunay(points).simplices), seed)


def without(mesh, predicate):
    return bb.Mesh(mesh.points, np.delete(mesh.triangles, mesh.select_triangles(predicate), axis=0))


def with_holes(n_holes):
    def in_hole(x, y):
        return (abs(y - 0.5) < 1 / 14) & np.isin(np.floor(7 * x), [1, 3, 5][:n_holes])

    return without(bb.unit_square(7), in_hole)


def transformed(mesh, scale=1.0, angle=0.0, shift=0.0):
    cosine, sine = np.cos(angle), np.sin(angle)
    return mesh.moved(scale * mesh.points @ [[cosine, sine], [-sine, cosine]] + shift)


def graded(mesh, point, levels):
    for level in range(levels):
        mesh = mesh.refined(
            np.linalg.norm(mesh.points[mesh.triangles] - point, axis=2).min(axis=1)
            < 1e-3 * 0.5**level
        )
    return mesh


def halves(n):
    return bb.unit_square(n).named(
        regions={"west": lambda x, y: x < 0.5, "east": lambda x, y: x > 0.5}
    )


def moebius(n=12):
    around, across = np.mgrid[:n, -1:2] * np.array([2 * np.pi / n, 0.3])[:, None, None]
    radius = 1 + across * np.cos(around / 2)
    points = np.stack(
        [radius * np.cos(around), radius * np.sin(around), across * np.sin(around / 2)], axis=-1
    )
    ids = np.vstack([np.arange(3 * n).reshape(n, 3), [2, 1, 0]])
    quads = np.stack([ids[:-1, :-1], ids[1:, :-1], ids[1:, 1:], ids[:-1, 1:]], axis=-1)
    return bb.Mesh(points.reshape(-1, 3), quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3))


def spectrum(V, k, bc=None, **options):
    return bb.eigs(bb.stiffness(V), bb.mass(V), k, bc, **options).values


def plate(mesh, bc, **options):
    V = bb.H1(mesh, 5, smoothness=1)
    return bb.solve(bb.mass(bb.hess(V)), bb.load(V, 1), bc, **options)


def centres(mesh):
    return mesh.points[mesh.triangles].mean(axis=1).T


def areas(mesh):
    return {name: mesh.areas[part].sum() for name, part in mesh.regions.items()}


def length(mesh, name):
    return bb.H1(mesh, 1).interpolate(1).integral(boundary=name)
