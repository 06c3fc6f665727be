"""Pictures show the data, with labels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bbgpu as bb
from helpers import close, halves


def test_plots_show_the_data(xp):
    mesh, ax = halves(2), plt.subplots()[1]
    assert bb.plot(mesh, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == ["west", "east", *mesh.boundaries]
    u = bb.H1(mesh, 2).interpolate(lambda x, y: 1 + x + 3j * y)
    assert bb.plot(u).collections[0].get_clim() == pytest.approx((1, 2))
    assert bb.plot(u, part="imag").collections[0].get_clim() == pytest.approx((0, 3))
    close(np.ptp(bb.plot(bb.grad(u.real)).collections[1].V) + 1, 1.0)
    V = bb.HCurl(bb.sphere(1), 2)
    modes = bb.eigs(bb.stiffness(V), bb.mass(V), 2)
    assert [ax.get_title() for ax in bb.plot(modes)] == ["λ = 2.06773"] * 2
    assert (
        bb.plot(V.mesh).name == "3d"
        and "2.0677" in repr(modes)
        and "HCurl(degree=2" in repr(modes[0])
    )
    f = bb.load(u.space, 1)
    result = bb.sweep(np.array([1, 2]) * bb.mass(u.space), f, outputs={"$f_": f})
    close(bb.plot(result).lines[0].get_ydata(), [1, 0.5])
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_pictures_are_labelled():
    V = bb.HCurl(halves(2), 2)
    modes = bb.eigs(bb.stiffness(V), bb.mass(V, 1 + 0j), 1, bb.Dirichlet())
    (ax,) = bb.plot(modes, label="E")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.collections[0].colorbar.ax.get_ylabel()) == (
        "x",
        "y",
        "|E|",
    )
    assert "j" not in ax.get_title() and ax.collections[1].get_edgecolor()[0, :3].max() == 0
    bands = bb.bands(halves(2), {"west": 9, "east": 1}, "GX", 2, lattice=np.eye(2), points=3)
    ax = bb.plot(bands)
    assert [x.get_text() for x in ax.get_xticklabels()] == ["Γ", "X"] and "gap" in ax.texts[
        0
    ].get_text()
    ax = bb.plot(bb.s_parameters(halves(2), 1, [1.2, 1.3], ["left", "right"], degree=5))
    assert ax.get_xlabel() == "wavelength" and abs(ax.lines[1].get_ydata()).max() < 1e-6
    colours = bb.plot(bb.H1(bb.sphere(1), 1).interpolate(1)).collections[0].get_facecolor()
    assert len(np.unique(colours.round(3), axis=0)) > 100  # a constant is shaded, and not by facet
    plt.close("all")
