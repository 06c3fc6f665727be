"""Modes and numbers that would be wrong in silence, were they not checked."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, interp1d
from scipy.optimize import newton

import bbgpu as bb
from bbgpu.calculus.intersection import common_points
from helpers import close, transformed

RIB = [("oxide", 1.5), ("silicon", 0.09), ("oxide", 0.13, [("silicon", 0.5)]), ("oxide", 1.5)]
MEDIA = {"silicon": 3.476**2, "oxide": 1.444**2}
RIB_INDEX = 2.567  # by femwell 0.1.12, in second order on cells of 20 nm


@pytest.mark.filterwarnings("error")
def test_the_default_mesh_of_a_wide_window_has_no_false_modes():
    close(
        bb.waveguide_modes(bb.cross_section(RIB, 20), MEDIA, 1.55, degree=1).n_eff[0],
        RIB_INDEX,
        1e-3,
    )


@pytest.mark.parametrize(
    ("wavelength", "loss", "degree"), [(1.55, 0, 2), ([1.55, 1.56], 0, 1), (1.55, 1e-3j, 1)]
)
def test_false_modes_are_passed_over(wavelength, loss, degree):
    mesh = bb.cross_section(RIB, 14, size=3)
    media = MEDIA | {"oxide": MEDIA["oxide"] + loss}
    with pytest.warns(UserWarning, match="false modes"):
        modes = bb.waveguide_modes(mesh, media, wavelength, degree=degree)
    close(modes.n_eff.real.flat[0], RIB_INDEX, 2e-3)


@pytest.mark.parametrize(("hertz", "siemens"), [(1e9, 1e4), (5e9, 1e3), (1e8, 1e5)])
def test_a_line_over_a_doped_wafer_has_its_slow_wave(hertz, siemens):
    wavelength, wafer, oxide = 299792458e6 / hertz, 300, 2
    silicon = 11.9 + 1j * siemens / (2 * np.pi * hertz * 8.8541878e-12)
    k = 2 * np.pi / wavelength

    def resonance(square):
        below, above = np.sqrt(silicon - square), np.sqrt(3.9 - square)
        return below / silicon * np.tan(k * wafer * below) + above / 3.9 * np.tan(k * oxide * above)

    q = k * np.sqrt(silicon)
    exact = np.sqrt(newton(resonance, 3.9 * (1 + np.tan(q * wafer) / (q * oxide))))
    mesh = bb.rectangle([0, 10], np.r_[np.linspace(-wafer, 0, 9), oxide])
    eps = np.where(mesh.points[mesh.triangles, 1].mean(axis=1) < 0, silicon, 3.9)
    close(bb.waveguide_modes(mesh, eps, wavelength, pec=["top", "bottom"]).n_eff[0], exact, 1e-3)


def test_the_overlap_between_meshes_is_exact(xp):
    def mode(x, y, eps):
        mesh = bb.rectangle(np.linspace(*x, 4), np.linspace(*y, 3))
        return bb.waveguide_modes(mesh, eps, 1, degree=4)[0], np.sqrt(eps - 0.25 / np.ptp(x) ** 2)

    (large, m), (small, n) = mode((0, 8), (0, 3), 2), mode((2.1, 3), (2.7, 3.1), 9)  # it sticks out
    shared = quad(lambda x: np.sin(np.pi * x / 8) * np.sin(np.pi * (x - 2.1) / 0.9), 2.1, 3)[0]
    exact = (m + n) / (2 * np.sqrt(m * n)) * 0.3 * shared / np.sqrt(12 * 0.18)
    close(large.overlap(small), exact, 1e-4)
    close(small.overlap(large), np.conj(large.overlap(small)))


def test_curved_meshes_have_their_common_area():
    def disc(n):
        def phi(x, y):
            return (1 + x) * np.cos(2 * y), (1 + x) * np.sin(2 * y)

        def jacobian(x, y):
            c, s = np.cos(2 * y), np.sin(2 * y)
            return (c, -2 * (1 + x) * s), (s, 2 * (1 + x) * c)

        return bb.unit_square(n).mapped(phi, jacobian)

    for other in disc(5), bb.rectangle([-3, 0.1, 3], [-3, 3]):
        close(sum(x.weights.sum() for x in common_points(disc(4), other, 1)), 3.0, 5e-4)


BOX = bb.rectangle(np.linspace(0, 20, 4), np.linspace(0, 8, 2))
ROWS = np.linspace(1, 2.2, 25)


def nitride(w):
    return 1 + 3.0249 * w**2 / (w**2 - 0.1353406**2) - 0.026 * w**2


@pytest.mark.parametrize("wavelength", [1.3, 1.327])
@pytest.mark.parametrize(
    "table",
    [
        lambda w: np.interp(w, ROWS, nitride(ROWS)),
        lambda w: np.interp(1 / w, 1 / ROWS[::-1], nitride(ROWS[::-1]) ** 0.5) ** 2,
        lambda x, y, w: np.interp(w, ROWS, nitride(ROWS)) + 0 * x,
        interp1d(ROWS[5:9], nitride(ROWS[5:9])),
    ],
)
def test_the_dispersion_of_a_table_is_warned_of(table, wavelength):
    mode = bb.waveguide_modes(BOX, table, wavelength)[0]
    with pytest.warns(UserWarning, match="CubicSpline"):
        assert np.isfinite(mode.dispersion)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("smooth", [nitride, CubicSpline(ROWS, nitride(ROWS))])
def test_the_dispersion_of_a_smooth_material(smooth):
    w = 1.327 + np.array([-1e-3, 0, 1e-3])
    exact = -w[1] * np.diff(np.sqrt(nitride(w) - (w / 40) ** 2), 2) / 1e-6
    close(bb.waveguide_modes(BOX, smooth, w[1], degree=3).dispersion, exact, 1e-2)


@pytest.mark.parametrize("loss", [0, 1e-4j])
def test_the_pair_of_a_round_guide_is_polarized_along_the_axes(loss):
    lines = np.r_[-20, -11, np.linspace(-4, 4, 3), 11, 20]
    grid = bb.rectangle(lines, lines).named(regions={"core": lambda x, y: abs(x + 1j * y) < 5})
    grid = grid.named(regions={"rest": lambda x, y: abs(x + 1j * y) > 5})
    mesh = transformed(grid.moved(grid.points * [1, 1 + 1e-4]), angle=0.5)
    media = {"core": 2.1 + loss, "rest": 2.085}
    pair = bb.waveguide_modes(mesh, media, 1.55, k=2)
    assert 1e-9 < abs(np.diff(pair.n_eff))[0] < 5e-7
    close(pair.te_fraction, np.array([1.0, 0]), 1e-2)
    close(pair.dispersion[0], pair.dispersion[1], 1e-2)
    for options in {}, {"polarization": "te"}:
        close(bb.waveguide_modes(mesh, media, 1.55, **options)[0].overlap(pair[0]), 1 + 0j, 1e-6)
    assert (bb.waveguide_modes(mesh, media, np.linspace(1.5, 1.6, 4)).te_fraction > 0.99).all()


@pytest.mark.parametrize("gap", [0, 2e-7])
@pytest.mark.parametrize("loss", [0, 1e-6j])
def test_branches_that_cross_have_their_own_group_indices(loss, gap):
    turn = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])

    def crystal(w):
        own = np.array([[2 + 0.4 * (w - 1), gap, 0], [gap, 2 - 0.2 * (w - 1), 0], [0, 0, 2]])
        return turn @ own @ turn.T + loss * np.eye(3)

    square = bb.unit_square(3)
    modes = bb.waveguide_modes(
        square.moved(square.points @ turn[:2, :2].T), crystal, 1.0, 2, degree=4
    )
    close(np.sort(modes.n_group), (2 - np.array([0.2, -0.1])) / np.sqrt(1.75), 1e-4)


def test_an_impedance_needs_a_conductor():
    sheet = bb.cross_section([("alumina", 1), ("air", 0, [("strip", 1)]), ("air", 4)], 8)
    block = bb.cross_section([("alumina", 1), ("air", 0.2, [("strip", 1)]), ("air", 4)], 8)
    media = {"alumina": 9.8, "air": 1}
    for mesh, own in (sheet, media), (block, media | {"strip": 1}):
        with pytest.raises(ValueError, match="pec="):
            bb.waveguide_modes(mesh, own, 12, degree=1).impedance("strip")
    line = bb.waveguide_modes(sheet, media, 300, degree=1, pec=[True, "strip"])
    assert 45 < line.impedance("strip").real < 50  # 49.3 without the box
