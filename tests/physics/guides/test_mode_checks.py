"""Modes and numbers that would be wrong in silence, were they not checked."""

import numpy as np
import pytest
from scipy.optimize import newton

import bbgpu as bb
from helpers import close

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
