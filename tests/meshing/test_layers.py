"""Meshes of layered cross-sections."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import areas, close, length

LENGTHS = st.floats(0.05, 0.6)


@given(LENGTHS, LENGTHS, LENGTHS, st.floats(60, 90), st.sampled_from([1e-6, 1, 1e3]))
def test_a_coupler_of_ribs(width, height, slab, angle, unit):
    run = height / np.tan(np.radians(angle))
    gap = 2 * run + 0.1
    row = [("core", width * unit), (None, gap * unit), ("core", width * unit)]
    layers = [
        ("box", unit),
        ("core", slab * unit),
        ("air", height * unit, row, angle),
        ("air", unit),
    ]
    mesh = bb.cross_section(layers, 4 * unit)
    found, core = areas(mesh), 4 * slab + 2 * (width + run) * height
    close(
        [found["core"], found["box"], mesh.area],
        np.array([core, 4, 4 * (2 + slab + height)]) * unit**2,
    )
    corners = np.array([[gap / 2, height], [gap / 2 - run, 0], [-gap / 2 - width, height]]) * unit
    assert np.linalg.norm(mesh.points[:, None] - corners, axis=2).min(axis=0).max() < 1e-12 * unit
    assert list(mesh.boundaries) == ["left", "right", "bottom", "top"]


def test_cells_are_graded_and_symmetric():
    layers = [("oxide", 2), ("oxide", 0.22, [("core", 0.5)]), ("oxide", 2)]
    mesh = bb.cross_section(layers, 5, corner=0.004, size={"core": 0.05, "oxide": 0.4})
    x = np.unique(mesh.points[:, 0])
    cells = np.diff(x)
    assert 0.002 < cells[np.searchsorted(x, 0.25 - 1e-9)] <= 0.004 and 0.3 < cells.max() <= 0.4
    assert cells[abs(x[1:]) < 0.25].max() <= 0.05
    centres = mesh.points[mesh.triangles].mean(axis=1) - [0, 0.11]
    for mirror in [-1, 1], [1, -1]:
        assert (mesh.locate(centres * mirror + [0, 0.11])[1].max(axis=0) < 1 / 3 + 1e-6).all()


def test_any_dimension_may_be_an_array():
    """The core also grows past the heater above it."""
    t = np.linspace(0, 1, 5)
    width = 0.4 + 2 * t
    height = 0.2 + 0.1 * t
    spacer = 1 - 0.5 * t
    angle = 90 - 20 * t
    whole = 5 + t
    layers = [
        ("oxide", 1),
        ("oxide", height, [("core", bb.batch(width))], angle),
        ("oxide", spacer),
        ("air", 0.1, [("heater", 1.0)]),
    ]
    meshes = bb.cross_section(layers, whole)
    assert meshes.batch == 5
    core = (width + height / np.tan(np.radians(angle))) * height
    found = [[areas(x)["core"], areas(x)["heater"], x.area] for x in (meshes[i] for i in range(5))]
    close(found, np.column_stack([core, 0.1 + 0 * t, whole * (1.1 + height + spacer)]))


def test_a_coplanar_line_of_sheets():
    from scipy.special import ellipk

    row = [("ground", np.inf), (None, 6), ("signal", 10), (None, 6), ("ground", np.inf)]
    mesh = bb.cross_section([("silicon", 900), ("air", 0, row), ("air", 900)], 1800, corner=0.01)
    close([length(mesh, "signal"), length(mesh, "ground")], [10, 1778])
    mode = bb.waveguide_modes(
        mesh, {"silicon": 11.7, "air": 1}, 3e8, degree=2, pec=list(mesh.boundaries)
    )[0]
    ratio = ellipk(1 - (10 / 22) ** 2) / ellipk((10 / 22) ** 2)
    assert mode.n_eff == pytest.approx(6.35**0.5, rel=1e-5)
    assert mode.impedance("signal") == pytest.approx(376.7303 / 4 / 6.35**0.5 * ratio, rel=3e-3)


@pytest.mark.parametrize(
    "layers, message",
    [
        ([("a", -1)], "must be positive"),
        ([("a", [1, np.nan])], "must be positive"),
        ([("a", 1, ("core", 0.5))], "a layer is"),
        ([("a",)], "a layer is"),
        ([("a", 1, [("core", 5)])], "wider than"),
        ([("a", 1, [("b", 1), (None, 0.1), ("b", 1)], 60)], "meet or cross"),
        ([("a", 1, [("b", [1, 2])]), ("a", 1, [("c", 1.2)])], "pass each other"),
        ([("a", [1, 2]), ("b", [1, 2, 3])], "different lengths"),
        ([], "some thickness"),
    ],
)
def test_bad_layers(layers, message):
    with pytest.raises(ValueError, match=message):
        bb.cross_section(layers, 4)


def test_the_cells_of_a_film_are_short():
    def longest(mesh, name):
        return np.ptp(mesh.points[mesh.triangles[mesh.regions[name]], 0], axis=1).max()

    rib = [("oxide", 2), ("slab", 0.1), ("oxide", 0.1, [("slab", 0.5)]), ("oxide", 2)]
    assert longest(bb.cross_section(rib, 12), "slab") <= 0.3
    assert longest(bb.cross_section(rib, 12, size={"slab": 1}), "slab") > 0.6
    taper = [("oxide", 2), ("oxide", 0.2, [("core", [0.4, 0.5, 8])]), ("oxide", 2)]
    assert longest(bb.cross_section(taper, 12)[2], "core") <= 0.6
    assert bb.cross_section([("a", 1), ("film", 1e-6), ("a", 1)], 10).n_triangles < 4000
