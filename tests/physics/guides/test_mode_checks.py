"""Modes and numbers that would be wrong in silence, were they not checked."""

import numpy as np  # noqa: F401
import pytest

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
