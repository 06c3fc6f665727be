import numpy as np
import pytest
from numpy import pi
from scipy.optimize import brentq, newton
from scipy.special import jv, jvp, kv, kvp

import bbgpu as bb
from helpers import close, graded, reference


def layered(x, y, in_core):
    return bb.rectangle(x, y).named(regions={"core": in_core, "clad": lambda x, y: ~in_core(x, y)})


@pytest.mark.parametrize("case", [0, 1])
def test_hadleys_corner(case):
    data = reference("hadley_square")["cases"][case]
    mesh = graded(
        layered(*[np.linspace(0, 1, 5)] * 2, lambda x, y: np.maximum(x, y) < 0.5), [0.5, 0.5], 10
    )
    modes = bb.waveguide_modes(
        mesh, {"core": data["eps_core"], "clad": data["eps_clad"]}, 1.5, degree=4, pec=data["pec"]
    )
    assert modes.n_eff[0] == pytest.approx(data["n_eff"], abs=2e-8)


@pytest.mark.parametrize("loss", [0, 0.01j])
def test_a_reduced_dispersion_sweep(loss):
    lines, wavelengths = np.linspace(-1, 1, 7), np.linspace(1.4, 1.7, 33)
    mesh = layered(1.5 * lines, lines, lambda x, y: (abs(x) < 0.5) & (abs(y) < 0.3))
    media = {"core": lambda w: 6 - 0.5 * w + loss, "clad": 2}
    reduced = bb.waveguide_modes(mesh, media, wavelengths, 2, method="reduced")
    full = bb.waveguide_modes(mesh, media, wavelengths[1::10], 2)
    assert {row[0].report.method for row in reduced[1::10]} == {"reduced"}
    close(reduced.n_eff[1::10], full.n_eff, 1e-9)
    assert reduced[11, 1].n_group == pytest.approx(full[1, 1].n_group, rel=1e-7)
    assert abs(reduced[11, 1].overlap(full[1, 1])) == pytest.approx(1)


def test_a_filled_metal_guide(xp):
    mesh, wavelengths = (
        bb.rectangle(np.linspace(0, 2, 5), np.linspace(0, 0.8, 3)),
        np.array([1.0, 1.3]),
    )

    def permittivity(wavelength):
        return 2 + 0.5 / wavelength**2

    modes = bb.waveguide_modes(mesh, permittivity, wavelengths, 2, degree=4)
    exact = np.sqrt(permittivity(wavelengths)[:, None] - (wavelengths[:, None] * [1, 2] / 4) ** 2)
    close(modes.n_eff, exact, 1e-6)
    close(modes.n_group, (2 + 1 / wavelengths[:, None] ** 2) / exact, 1e-6)
    first, second = modes[0]
    assert first.te_fraction < 1e-6 and first.loss == 0 and modes.n_eff.dtype == float
    close([first.overlap(first), first.overlap(second)], [1, 0], 1e-8)
    E, H = (bb.to_numpy(field(0.5, 0.3)) for field in (first.E, first.H))
    peak = np.sqrt(4 * 376.730313412 / exact[0, 0] / 1.6) * np.sign(E[1].real) * 0.5**0.5
    close(E, [0, peak, 0], 1e-4)
    close(H * 376.730313412, [-exact[0, 0] * peak, 0, -0.25j * peak], 1e-3)


def test_diagonal_tensors_and_overlap_between_meshes():
    coarse, fine = (bb.rectangle(np.linspace(0, 1, n), np.linspace(0, 1, n)) for n in (4, 5))
    modes, other = (bb.waveguide_modes(m, (2, 3, 7), 1.0, 1, degree=4) for m in (coarse, fine))
    assert modes.n_eff[0] ** 2 == pytest.approx(3 - 0.25, rel=1e-7)  # E along y alone
    along_y = bb.waveguide_modes(coarse, np.diag([2, 3, 2]), 1.0, degree=4)
    assert along_y.n_eff[0] ** 2 == pytest.approx(2.75, rel=1e-7)
    assert abs(modes[0].overlap(other[0])) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("axial", [2.0, 7.0])
def test_the_axial_permittivity_moves_the_tm_modes(axial):
    modes = bb.waveguide_modes(bb.unit_square(4), (3, 3, axial), 1.0, 5, degree=5)
    te = 3 - np.array([1, 1, 2, 4, 4]) / 4
    tm = 3 * (1 - np.array([2, 5, 5]) / 4 / axial)
    close(modes.n_eff**2, np.sort(np.r_[te, tm])[::-1][:5], 1e-7)


def test_modes_beyond_cutoff_are_nan():
    with pytest.warns(UserWarning, match="fewer than 3 modes propagate"):
        n_eff = bb.waveguide_modes(
            bb.rectangle([0, 1, 2], [0, 0.4, 0.8]), 1, 3.0, 3, degree=4
        ).n_eff
    assert n_eff[0] == pytest.approx((1 - 0.75**2) ** 0.5) and np.isnan(n_eff[1:]).all()


@pytest.mark.parametrize("polarization", ["TE", "TM"])
def test_a_lossy_slab(polarization):
    core, clad, k = 4 + 0.05j, 2.0, 2 * pi

    def dispersion(n):
        inside, outside = k * np.sqrt(core - n * n), k * np.sqrt(n * n - clad)
        return inside * np.tan(0.2 * inside) - outside * (
            core / clad if polarization == "TM" else 1
        )

    mesh = layered([0, 0.1], [0, 0.1, 0.2, 0.3, 0.5, 0.8, 1.3, 2, 3.2], lambda x, y: y < 0.2)
    walls = ["left", "right", "top"] if polarization == "TE" else ["bottom"]
    mode = bb.waveguide_modes(mesh, {"core": core, "clad": clad}, 1.0, degree=6, pec=walls)[0]
    exact = newton(dispersion, 1.8 + 0.01j, tol=1e-13)
    assert mode.n_eff == pytest.approx(exact, abs=1e-8)
    assert mode.loss == pytest.approx(8.685889638 * k * exact.imag)
    assert mode.te_fraction == pytest.approx(float(polarization == "TE"), abs=1e-6)


def test_a_leaky_slab_radiates_into_the_pml():
    k = 2 * pi

    def dispersion(n):
        """An even core of 4, a barrier of 2, and an outgoing wave in a substrate of 4."""
        wave, decay = k * np.sqrt(4 - n * n), k * np.sqrt(n * n - 2)
        slope, damping = -wave * np.tan(0.2 * wave), np.tanh(0.3 * decay)
        return (slope + decay * damping) / (1 + slope / decay * damping) - 1j * wave

    mesh = layered([0, 0.1], np.linspace(0, 2.5, 26), lambda x, y: (y < 0.2) | (y > 0.5))
    modes = bb.waveguide_modes(
        mesh,
        {"core": 4, "clad": 2},
        1.0,
        degree=4,
        pec=["left", "right"],
        pml={"top": 1.5},
        n_guess=1.84,
    )
    exact = newton(dispersion, 1.84 + 0.001j, tol=1e-13)
    assert exact.imag > 1e-4 and modes.n_eff[0] == pytest.approx(exact, abs=1e-7)


def test_a_step_index_fibre():
    core, clad, k = 2.25, 1.0, 4.0

    def dispersion(n):
        u, w = k * np.sqrt(core - n * n), k * np.sqrt(n * n - clad)
        j, kk = jvp(1, u) / (u * jv(1, u)), kvp(1, w) / (w * kv(1, w))
        return (j + kk) * (core * j + clad * kk) - n * n * (1 / u**2 + 1 / w**2) ** 2

    # Squares about the origin become circles; the cells follow the diagonals, where the map bends.
    def phi(x, y):
        shrink = np.maximum(x, y) / np.maximum(np.hypot(x, y), 1e-300)
        return x * shrink, y * shrink

    def jacobian(x, y):
        r, m = np.hypot(x, y), np.maximum(x, y)
        dx, dy = (x > y) / r - m * x / r**3, (y > x) / r - m * y / r**3
        return (m / r + x * dx, x * dy), (y * dx, m / r + y * dy)

    lines = [0, 0.01, 0.04, 0.15, 0.4, 0.7, 1, 1.3, 1.8, 2.6, 3.8, 5.5]
    mesh = bb.rectangle(lines, lines, "right").mapped(phi, jacobian)
    mesh = mesh.named(
        regions={"core": lambda x, y: np.hypot(x, y) < 1, "clad": lambda x, y: np.hypot(x, y) > 1}
    )
    modes = bb.waveguide_modes(
        mesh, {"core": core, "clad": clad}, 2 * pi / k, degree=5, pec=["left"]
    )
    assert modes.n_eff[0] == pytest.approx(brentq(dispersion, 1.38, 1.45, xtol=1e-14), abs=1e-7)
