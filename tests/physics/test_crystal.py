"""The bands of crystals."""

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import centres, close, jiggled, reference, without


def empty_lattice(result, lattice, index, k):
    steps = np.mgrid[-3:4, -3:4].reshape(2, -1).T
    lengths = np.linalg.norm((result.path[:, None] + steps) @ np.linalg.inv(lattice).T, axis=2)
    return np.sort(lengths, axis=1)[:, :k] / index


@pytest.mark.parametrize("polarization", ["Ez", "Hz"])
@pytest.mark.parametrize(
    "second, path", [((0, 2), "GXSYG"), ((0.5, 0.75**0.5), "GMKG"), ((-0.5, 0.75**0.5), "Γ-K-M")]
)
def test_an_empty_lattice(polarization, second, path, alone):
    lattice, cell = 1e-6 * np.array([(1, 0), second]), jiggled(4)
    result = bb.bands(
        cell.moved(cell.points @ lattice),
        4,
        path,
        4,
        lattice=lattice,
        polarization=polarization,
        points=9,
        degree=5,
    )
    assert len(alone) <= 2  # where many waves meet
    close(result.frequencies, empty_lattice(result, lattice, 2, 4), 1e-5)
    assert result.frequencies[0, 0] == 0 and len(result) == 9 and not result.gaps
    if "K" in path:  # where three waves meet
        (at_k,) = (i for i, name in result.labels.items() if name == "K")
        close(result.frequencies[at_k, :3], np.full(3, 1e6 / 3), 1e-6)


@pytest.mark.parametrize("cell", ["rhombus", "hexagon", "rods at the corners"])
def test_the_gap_of_hexagonal_rods(cell):
    pytest.importorskip("gmsh")
    shapely = pytest.importorskip("shapely")
    lattice = np.array([[1, 0], [0.5, 0.75**0.5]])
    corners, rods = (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - 0.5) @ lattice, bb.Circle(0.2)
    sides = lattice
    if cell == "hexagon":
        turns = np.exp(1j * pi * (np.arange(6) + 0.5) / 3) / 3**0.5
        corners = np.column_stack([turns.real, turns.imag])
        sides = [*lattice, lattice[0] - lattice[1]]
    if cell == "rods at the corners":
        rods = [bb.Circle(0.2, x) for x in corners]
    shapes = {"rods": rods, "air": shapely.Polygon(corners)}
    mesh = bb.mesh_shapes(shapes, 0.12, within="air", periodic=sides)
    result = bb.bands(mesh, {"rods": 12, "air": 1}, "GMKG", 2, lattice=lattice, points=4)
    assert result.gaps[0][1:] == pytest.approx(reference("hexagonal_rods")["gap"], abs=5e-7)


def test_the_bands_of_a_stack(xp):
    """Along the layers' normal, both polarizations follow the Kronig-Penney relation."""
    mesh = bb.rectangle(np.linspace(0, 1, 5), [0, 0.05, 0.1, 0.15])
    eps, path = np.where(centres(mesh)[0] < 0.25, 9, 1), [[0.1, 0], [0.5, 0]]
    for polarization in "Ez", "Hz":
        result = bb.bands(
            mesh, eps, path, 2, lattice=np.diag([1, 0.15]), polarization=polarization, degree=6
        )
        phase = 1.5 * pi * result.frequencies
        close(
            np.cos(phase) ** 2 - 5 / 3 * np.sin(phase) ** 2,
            np.cos([[0.2 * pi] * 2, [pi] * 2]),
            1e-7,
        )
        assert result.gaps[0] == pytest.approx((0, 2 / 9, 4 / 9)) and result.labels == {1: "X"}


def test_metal_posts_have_a_cutoff():
    mesh = without(bb.unit_square(5), lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.1)
    lowest = [
        bb.bands(mesh, 1, "G", 1, lattice=np.eye(2), polarization=x).frequencies
        for x in ("Ez", "Hz")
    ]
    assert lowest[0] > 0.35 and lowest[1] == 0


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"lattice": [[1, 0], [0, 1.1]]}, "not one cell"),
        ({"lattice": [[1, 0], [2, 0]]}, "span the plane"),
        ({"mesh": bb.unit_square(3).refined(lambda x, y: x < 0.2)}, "not one cell"),
        ({"path": "GKM"}, "has a letter"),
        ({"permittivity": lambda wavelength: 2}, "cannot depend on the wavelength"),
        ({"permittivity": -5}, "positive real part"),
    ],
)
def test_bad_crystals(changes, message):
    given = {"mesh": bb.unit_square(3), "permittivity": 2, "path": "GX", "lattice": np.eye(2)}
    with pytest.raises(ValueError, match=message):
        bb.bands(**given | changes)
