"""With no guess, a guide gives the modes that were meant: with metals, loss, a PML or a bend."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
from numpy import pi
from scipy.optimize import brentq, newton

import bbgpu as bb
from helpers import close, reference

C, OHMS = 299792458.0, 376.730313412
SILICON = {"core": 3.476**2, "oxide": 1.444**2}
WR90 = bb.rectangle(np.linspace(0, 22.86, 5), np.linspace(0, 10.16, 3))


def strip(width=0.5, **sizes):
    layers = [("oxide", 2), ("oxide", 0.22, [("core", width)]), ("oxide", 2)]
    return bb.cross_section(layers, 5, **({"corner": 0.1, "size": 1.0} | sizes))


def slab(x, parts, axis=0):
    """A mesh that varies along one axis. `parts` tells the region from that coordinate."""
    mesh = bb.rectangle(*[x, [0, np.diff(x).min()]][:: 1 - 2 * axis])
    names = parts(mesh.points[mesh.triangles].mean(axis=1)[:, axis])
    return mesh.named(regions={str(name): names == name for name in np.unique(names)})


def dense_spectrum(mesh, eps, k, thickness):
    """All n², with the shares of |E_t|² in a metal and in a PML at the right and the bottom."""
    V, W = bb.HCurl(mesh, 1, trimmed=True), bb.H1(mesh, 2)
    right, bottom = mesh.points[:, 0].max(), mesh.points[:, 1].min()

    def stretch(x, y):
        depths = x - right + thickness, bottom + thickness - y
        return [1 + (4 + 5j) * (d.clip(min=0) / (thickness or 1)) ** 2 for d in depths]

    def plane(x, y):
        sx, sy = stretch(x, y)
        return (sy / sx, 0), (0, sx / sy)

    def dense(trial, test, coefficient, weights=None):
        forms = [
            value * bb.form(trial, test, coefficient, region=name)
            for name, value in (weights or dict.fromkeys(eps, 1)).items()
        ]
        return sum(forms).assemble(bb.Dirichlet()).toarray()

    curls = dense(bb.curl(V), bb.curl(V), lambda x, y: 1 / np.multiply(*stretch(x, y)))
    coupling = dense(bb.grad(W), V, plane)
    axial = dense(bb.grad(W), bb.grad(W), plane) - k**2 * dense(
        W, W, lambda x, y: np.multiply(*stretch(x, y)), eps
    )
    metric = dense(V, V, plane) - coupling @ np.linalg.solve(axial, coupling.T)
    squares, E = scipy.linalg.eig(np.linalg.solve(metric, dense(V, V, plane, eps) - curls / k**2))
    is_metal = {name: x.real < 0 or x.imag > 4 * x.real for name, x in eps.items()}
    whole, metal, pml = (
        (E.conj() * (matrix @ E)).sum(axis=0).real
        for matrix in (
            dense(V, V, 1),
            dense(V, V, 1, {name: 1.0 * x for name, x in is_metal.items()}),
            dense(V, V, lambda x, y: 1.0 * (np.multiply(*stretch(x, y)) != 1)),
        )
    )
    return squares, metal / whole, pml / whole


def drawn(seed):
    random = np.random.default_rng(seed)
    widths = random.uniform(0.3, 0.9, 2)
    heights = random.uniform([0.15, 0.02, 0.05], [0.4, 0.4, 0.2])
    x = np.array([0, widths.min(), widths.max() + 0.05, 1.8, 2.6, 3.4]) / 2
    y = np.r_[-1.6, -1.2, -0.8, -0.25, 0, heights.cumsum(), 1.3]
    mesh = bb.rectangle(np.r_[-x[2:0:-1].max() - 0.5, -x[2:0:-1], x[1:]], y)
    x = abs(mesh.points[mesh.triangles].mean(axis=1)[:, 0])
    y = mesh.points[mesh.triangles, 1].mean(1)
    core = (x < widths[0] / 2 + 0.01) & (y > 0) & (y < heights[0])
    lid = (x < widths[1] / 2 + 0.01) & (y > heights[:2].sum()) & (y < heights.sum())
    mesh = mesh.named(regions={"core": core, "lid": lid, "cladding": ~core & ~lid})
    lids = [-129 + 3.3j, -50 + 10j, -6 + 40j, 1 + 1e4j, -80.0, 9 + 4j, 6.0]
    eps = {
        "core": random.uniform(6, 13) + random.choice([0, 0.01j, 0.5j, 3j]),
        "lid": complex(lids[seed % len(lids)]),
        "cladding": random.uniform(1, 2.5) + random.choice([0, 0, 0.3j]),
    }
    return mesh, eps, 0.8 * (seed % 2), int(random.integers(1, 4))


@pytest.mark.filterwarnings("ignore:fewer than")
@pytest.mark.parametrize("seed", range(10))
def test_against_the_dense_spectrum(seed):
    mesh, eps, thickness, k = drawn(seed)
    pml = {"right": thickness, "bottom": thickness} if thickness else None
    found = bb.waveguide_modes(mesh, eps, 1.55, k, degree=1, pml=pml).n_eff
    squares, in_metal, in_pml = dense_spectrum(mesh, eps, 2 * pi / 1.55, thickness)
    indices, found = np.sqrt(squares), found[np.isfinite(found)]
    which = abs(found[:, None] - indices).argmin(axis=1)
    close(found, indices[which], 1e-7)
    assert (found.real < 8).all()
    assert len(set(which)) == len(found) and (np.diff(found.real) <= 0).all()
    assert (in_metal[which] < 0.8).all() and (in_pml[which] < 0.5).all()
    is_sure = (in_metal < 0.7) & (in_pml < 0.02) & (squares.real > 0) & (squares.imag > -1e-3)
    is_sure &= indices.real < 8  # beyond that, a metal's corner has modes that the mesh makes up
    last = found[-1].real if len(found) == k else 0
    assert set(np.flatnonzero(is_sure & (indices.real > last))) <= set(which)


def test_a_pml_leaves_guided_modes_alone(xp):
    mesh = strip()
    closed = bb.waveguide_modes(mesh, SILICON, 1.55, 2, degree=1)
    opened = bb.waveguide_modes(mesh, SILICON, 1.55, 2, degree=1, pml=1.0)
    close(opened.n_eff, closed.n_eff, 1e-4)
    assert (closed.pml_fraction == 0).all() and 0 < opened.pml_fraction[0] < opened.pml_fraction[
        1
    ] < 1e-3
    assert abs(opened[0].overlap(closed[0]) - 1) < 1e-4


def test_modes_of_the_pml_take_a_guess():
    mesh = strip(0.4, size=0.6)
    with pytest.warns(UserWarning, match="fewer than 3 modes"):
        assert np.isnan(bb.waveguide_modes(mesh, SILICON, 1.55, 3, degree=1, pml=1.0).n_eff[2])
    with pytest.warns(UserWarning, match="lies largely in the PML"):
        mode = bb.waveguide_modes(mesh, SILICON, 1.55, degree=1, pml=1.0, n_guess=1.3 + 0.3j)[0]
    assert mode.pml_fraction > 0.3


@pytest.mark.parametrize("substrate, thickness", [(1.0, 1.0), (6.0, 0.5)])
def test_a_leaky_slab_over_any_substrate(substrate, thickness):
    """A thick substrate has standing waves that hardly reach the PML, and a larger index."""
    k = 2 * pi

    def dispersion(n):
        wave, decay, out = k * np.sqrt(4 - n * n), k * np.sqrt(n * n - 2), k * np.sqrt(6 - n * n)
        slope, damping = -wave * np.tan(0.2 * wave), np.tanh(0.1 * decay)
        return (slope + decay * damping) / (1 + slope / decay * damping) - 1j * out

    end = 0.3 + substrate + thickness
    y = np.linspace(0, end, round(10 * end) + 1)
    mesh = slab(y, lambda y: np.select([y < 0.2, y < 0.3], ["core", "gap"], "substrate"), 1)
    media = {"core": 4, "gap": 2, "substrate": 6}
    modes = bb.waveguide_modes(
        mesh, media, 1, degree=4, pec=["left", "right"], pml={"top": thickness}
    )
    close(modes.n_eff[0], newton(dispersion, 1.8 + 0.05j, tol=1e-13), 1e-4)


def test_the_leaky_wire():
    layers = [("silicon", 1), ("oxide", 1), ("air", 0.22, [("silicon", 0.5)]), ("air", 1.5)]
    whole = bb.cross_section(layers, 7, size={"silicon": 0.3, "oxide": 0.5}, corner=0.002)
    is_right = whole.points[whole.triangles, 0].mean(axis=1) > 0
    eps = np.ones(whole.n_triangles)
    eps[whole.regions["silicon"]], eps[whole.regions["oxide"]] = 3.5**2, 1.45**2
    half = bb.Mesh(whole.points, whole.triangles[is_right])
    n_eff = bb.waveguide_modes(
        half, eps[is_right], 1.55, degree=3, pml={"bottom": 1, "right": 1}
    ).n_eff
    real, imaginary = reference("leaky_wire")["n_eff"]
    assert n_eff[0].real == pytest.approx(real, abs=1e-6)
    assert n_eff[0].imag == pytest.approx(imaginary, rel=3e-3)


def bent_slab(case):
    half, radius = case["width"] / 2, case["radius"]
    inner, outer, layer = (3.5, 6, 4) if radius > 10 else (0.75, 1.5, 1.5)
    x = np.r_[
        np.linspace(-inner, -half, 8)[:-1],
        np.linspace(-half, half, 5)[:-1],
        np.linspace(half, outer, 14)[:-1],
        np.linspace(outer, outer + layer, 15),
    ]
    mesh = slab(x, lambda x: np.where(abs(x) < half, "core", "cladding"))
    media = {name: case[f"n_{name}"] ** 2 for name in ("core", "cladding")}
    return mesh, media, case["wavelength"], {"right": layer}


@pytest.mark.parametrize("which, kind", [(0, "te"), (0, "tm"), (1, "te")])
def test_bent_slabs(which, kind):
    case = reference("bent_slab")["cases"][which]
    *problem, pml = bent_slab(case)
    walls = None if kind == "te" else ["left", "right"]
    modes = bb.waveguide_modes(*problem, degree=5, pml=pml, pec=walls, radius=case["radius"])
    assert modes.n_eff[0] == pytest.approx(complex(*case[kind]), abs=5e-9)


@pytest.mark.parametrize("case", reference("bent_wire")["cases"], ids=["1", "2"])
def test_the_bent_wire(case):
    side = np.array([0.05, 0.2, 0.5, 0.9, 1.3, 1.7, 2.1, 2.5, 2.9])
    x = np.r_[-0.25 - np.r_[side[2::-1] * [1.4, 1, 1]], -0.25, -0.2, 0, 0.2, 0.25, 0.25 + side]
    y = np.r_[-side[5::-1], 0, 0.04, 0.18, 0.22, 0.22 + side[:6]]
    mesh = bb.rectangle(x, y)
    x, y = mesh.points[mesh.triangles].mean(axis=1).T
    eps = np.select([y < 0, (abs(x) < 0.25) & (y < 0.22)], [1.46**2, 3.48**2], 1)
    pml = {"right": 1.2, "top": 0.8, "bottom": 0.8}
    n_eff = bb.waveguide_modes(mesh, eps, 1.55, degree=3, pml=pml, radius=case["radius"]).n_eff[0]
    assert n_eff.real == pytest.approx(case["n_eff"], abs=3e-4)
    assert np.log10(n_eff.imag) == pytest.approx(case["log10_imaginary"], abs=0.03)


def test_a_batch_of_radii(best_backend, alone):
    mesh, media, wavelength, pml = bent_slab(reference("bent_slab")["cases"][0])
    radii = np.array([40, 50, 70, np.inf])
    modes = bb.waveguide_modes(mesh, media, wavelength, pml=pml, radius=radii)
    assert alone == []
    for i in 0, 3:
        single = bb.waveguide_modes(mesh, media, wavelength, pml=pml, radius=radii[i])
        close(modes.n_eff[i], single.n_eff, 1e-10)
        assert modes[i, 0].n_group == pytest.approx(single[0].n_group, rel=1e-8)
    assert (np.diff(modes.loss[:, 0]) < 0).all() and (modes.parameters["radius"] == radii).all()


def test_a_bent_metal_guide_and_its_fields():
    from scipy.special import jv, yv

    k, radii = 2 * pi, np.linspace(2, 9, 30)
    mesh = bb.rectangle(np.linspace(-0.5, 0.5, 5), [0, 0.2])
    modes = bb.waveguide_modes(mesh, 1, 1, degree=5, radius=bb.batch(radii))
    a, b = k * 1.5, k * 2.5
    order = brentq(lambda m: jv(m, a) * yv(m, b) - jv(m, b) * yv(m, a), 10, 12.5, xtol=1e-14)
    assert modes.n_eff[0, 0] == pytest.approx(order / k / 2, rel=1e-9)
    mirrored = bb.waveguide_modes(mesh, 1, 1, degree=5, radius=-2)[0]
    (E, H) = (bb.to_numpy(f(0.3, 0.1)) for f in (modes[0, 0].E, modes[0, 0].H))
    other = mirrored.E(-0.3, 0.1)
    assert H[0] * OHMS / E[1] == pytest.approx(-order / (k * 2.3), rel=1e-6)
    assert other[1] == pytest.approx(E[1], rel=1e-5) and mirrored.overlap(
        mirrored
    ) == pytest.approx(1)
    assert mirrored.overlap(mirrored, conjugate=False) == pytest.approx(1)


def test_bends_that_make_no_sense():
    with pytest.raises(ValueError, match="crosses the axis"):
        bb.waveguide_modes(strip(), SILICON, 1.55, radius=2)
    with pytest.raises(ValueError, match="radius must be"):
        bb.waveguide_modes(strip(), SILICON, 1.55, radius=0)
    with pytest.warns(UserWarning, match="outer wall has no PML"):
        bb.waveguide_modes(strip(), SILICON, 1.55, degree=1, radius=3)


@pytest.mark.parametrize("name, half", [("interface", None), ("gap_0.05", 0.025)])
def test_plasmons(name, half):
    metal = np.array([0.3, 0.2, 0.12, 0.06, 0.025, 0])
    y = np.r_[-metal, 0.1, 0.3, 0.7, 1.5, 3, 5, 8, 13] if half is None else np.r_[-metal, half]
    mesh = slab(y, lambda y: np.where(y < 0, "metal", "glass"), 1)
    media = {"metal": -129 + 3.3j, "glass": 2.25}
    n_eff = bb.waveguide_modes(mesh, media, 1.55, degree=5, pec=["top", "bottom"]).n_eff[0]
    assert n_eff == pytest.approx(complex(*reference("plasmons")[name]), abs=2e-9)


@pytest.mark.parametrize("metal", [-129.0, -20 + 2j])
def test_a_plasmon_far_above_the_dielectric(metal):
    k, half = 2 * pi / 1.55, 0.0005

    def dispersion(n):
        inside, outside = k * np.sqrt(n * n - 2.25), k * np.sqrt(n * n - metal)
        return np.tanh(inside * half) + 2.25 * outside / (metal * inside)

    y = np.r_[-np.geomspace(0.3, 0.002, 8), 0, half]
    mesh = slab(y, lambda y: np.where(y < 0, "metal", "glass"), 1)
    modes = bb.waveguide_modes(
        mesh, {"metal": metal, "glass": 2.25}, 1.55, degree=4, pec=["top", "bottom"]
    )
    assert modes.n_eff[0].real > 10 and modes.n_eff.dtype == type(metal)
    close(modes.n_eff[0], newton(dispersion, modes.n_eff[0] * 1.01, tol=1e-12), 1e-6)


@pytest.mark.parametrize("eps", [2 + 0.6j, 2 + 3j, 3 + 40j, 2 - 1j])
def test_an_absorber(xp, eps):
    squares = eps - (30 / 45.72 * np.array([1, 2])) ** 2
    close(bb.waveguide_modes(WR90, eps, 30.0, 2, degree=4).n_eff, np.sqrt(squares), 1e-6)


@pytest.mark.parametrize("ratio", [1e2, 1e5, 1e8, 1e11])
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_line_at_any_low_frequency(ratio, unit):
    mesh = bb.unit_square(4)
    eps = np.where(mesh.points[mesh.triangles, 1].mean(axis=1) < 0.5, 4, 1)
    mesh = mesh.moved(unit * mesh.points)
    mode = bb.waveguide_modes(mesh, eps, ratio * unit, pec=["top", "bottom"])[0]
    slack = 1e-9 + 3 / ratio**2
    assert mode.n_eff == pytest.approx(1.6**0.5, rel=slack)
    assert mode.n_group == pytest.approx(1.6**0.5, rel=3 * slack)
    assert mode.impedance("top") == pytest.approx(OHMS / 1.6**0.5, rel=3 * slack)


@pytest.mark.parametrize("wavelength", [30, 1e9])
def test_a_coaxial_line(wavelength):
    pytest.importorskip("gmsh")
    mesh = bb.mesh_shapes({"wire": bb.Circle(0.3), "filling": bb.Circle(1)}, 0.4, holes=["wire"])
    mode = bb.waveguide_modes(mesh, 2.25, wavelength, degree=3)[0]
    assert mode.n_eff == pytest.approx(1.5, rel=1e-9)
    assert mode.impedance("wire") == pytest.approx(OHMS / 3 / pi * np.log(1 / 0.3), rel=1e-5)


def test_a_resistive_line(best_backend):
    sigma, gap, thick, omega = 6e7, 5e-6, 0.5e-6, 2 * pi * np.array([1e3, 1e7, 1e9, 1e11])
    y = np.array([-0.5, -0.2, 0, 2.5, 5, 5.2, 5.5]) * 1e-6
    mesh = bb.rectangle([0, 2e-6, 5e-6], y)
    y = mesh.points[mesh.triangles, 1].mean(axis=1)
    mesh = mesh.named(regions={"gap": (y > 0) & (y < gap), "ground": y < 0, "signal": y > gap})

    def metal(wavelength):
        return 1 + 1j * sigma * OHMS * wavelength / (2 * pi)

    media = {"gap": 4, "signal": metal, "ground": metal}
    modes = bb.waveguide_modes(mesh, media, 2 * pi * C / omega, degree=3, pec=[])
    decay = np.sqrt(-1j * omega * OHMS / C * sigma)
    surface = decay / sigma / np.tanh(decay * thick)
    exact = np.sqrt(4 * (1 + 2j * surface * C / (omega * OHMS * gap)))
    close(modes.n_eff[:, 0] / exact, np.ones(4), 1e-6)
    close(modes.impedance("signal")[:, 0] / (exact * OHMS / 4), np.ones(4), 1e-5)


def test_evanescent_modes():
    wavelength = 299.792458 / 5
    modes = bb.waveguide_modes(WR90, 1.0, wavelength, 2, degree=4, n_guess=0.1)
    close(modes.n_eff, np.sqrt(1 - (wavelength / 45.72 * np.array([1, 2])) ** 2 + 0j), 1e-6)
    assert abs(modes[0].overlap(modes[0], conjugate=False)) == pytest.approx(1)
    (_, E, _), (H, _, _) = modes[0].E(8, 5), modes[0].H(8, 5)
    assert pytest.approx(-modes.n_eff[0], rel=1e-5) == H * OHMS / E and modes[0].loss > 0


def test_a_guess_is_not_spent_on_gradients():
    modes = bb.waveguide_modes(WR90, 1.0, [10.0, 12.0], degree=4, n_guess=0.05, k=1)
    assert np.isfinite(modes.n_eff).all() and (abs(modes.n_eff) > 0.05).all()


@pytest.mark.parametrize("eps", [4.0, 4 + 0.4j])
@pytest.mark.parametrize("wavelength", [30.0, 3e7])
def test_degenerate_modes_are_orthogonal_and_reproducible(eps, wavelength):
    row = [("a", 1), (None, 1), ("b", 1), (None, 1), ("c", 1)]
    meshes = [
        bb.cross_section([("glass", 1), ("glass", 0, row), ("glass", 1)], 8, corner=corner, size=1)
        for corner in (0.4, 0.2)
    ]
    walls = ["a", "b", "c", "left", "right", "top", "bottom"]
    first, second = (bb.waveguide_modes(x, eps, wavelength, 3, pec=walls) for x in meshes)
    close(first.n_eff, np.full(3, eps**0.5), 1e-9)
    crossed = np.array([[a.overlap(b, conjugate=False) for a in first] for b in first])
    close(crossed, np.diag(crossed.diagonal()), 1e-7)
    assert all(a.overlap(b).real > 0.9 for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("eps", [2.25, 2.25 + 0.1j])
def test_polarization_splits_a_degenerate_pair(eps):
    for kind, share in ("te", 1), ("tm", 0):
        for wavelength in 1.0, [1.0, 1.1]:
            modes = bb.waveguide_modes(
                bb.unit_square(4), eps, wavelength, degree=3, polarization=kind
            )
            assert modes.te_fraction.ravel() == pytest.approx(share, abs=1e-5)
    with pytest.raises(ValueError, match="polarization must be"):
        bb.waveguide_modes(bb.unit_square(2), eps, 1.0, polarization="Ez")


def test_polarization_in_a_sweep():
    """TM0 is the second mode of a narrow strip, and the third or fourth of a wide one."""
    meshes = strip(np.array([0.4, 0.6, 0.8, 1.2]))
    every = bb.waveguide_modes(meshes, SILICON, 1.55, 4, degree=1)
    first_tm = (every.te_fraction < 0.5).argmax(axis=1)
    assert first_tm.tolist() == [1, 1, 2, 3]
    chosen = bb.waveguide_modes(meshes, SILICON, 1.55, degree=1, polarization="tm")
    close(chosen.n_eff[:, 0], every.n_eff[range(4), first_tm], 1e-9)


def test_signs_do_not_depend_on_the_mesh():
    meshes = strip(0.9), strip(0.95, corner=0.03), strip(1.0).refined("core")
    modes = [bb.waveguide_modes(x, SILICON, 1.55, 3, degree=1) for x in meshes]
    for first, second in pairwise(modes):
        assert all(a.overlap(b).real > 0.9 for a, b in zip(first, second, strict=True))
    assert modes[0][0].E(0, 0.11)[0].real > 0 and modes[0][1].E(0.25, 0.11)[0].real > 0


def test_lossy_sweeps_resume_and_are_tracked(tmp_path, path, alone):
    widths, media = np.linspace(0.45, 0.6, 5), SILICON | {"core": 12.08 + 0.2j}
    options = {"degree": 0, "pml": 1.0, "track": True, "checkpoint": tmp_path / "run.npz"}
    modes = bb.waveguide_modes(strip(widths), media, 1.55, 2, **options)
    assert alone == []
    again = bb.waveguide_modes(strip(widths), media, 1.55, 2, **options)
    single = bb.waveguide_modes(strip(widths)[3], media, 1.55, 2, degree=0, pml=1.0)
    close(modes.n_eff[3], single.n_eff, 1e-9)
    assert again[3, 1].overlap(modes[3, 1]) == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="another|differ"):
        bb.waveguide_modes(strip(widths), media, 1.55, 2, polarization="te", **options)


def test_a_sample_that_is_not_finite_fails_alone():
    with pytest.warns(UserWarning, match="1 of 3 samples failed.*not finite"):
        modes = bb.waveguide_modes(WR90, bb.batch([2 + 1j, np.nan, 3 + 1j]), 30.0, degree=3)
    close(modes.n_eff[::2, 0] ** 2, np.array([2, 3]) + 1j - (30 / 45.72) ** 2, 1e-6)


@pytest.mark.parametrize("eps", [SILICON, SILICON | {"core": 12 + 0.1j}])
def test_units_that_differ(eps):
    mesh = strip()
    with pytest.warns(UserWarning, match="is it in the unit of the wavelength"):
        modes = bb.waveguide_modes(mesh.moved(1e-6 * mesh.points), eps, 1.55, degree=0)
    assert np.isnan(modes.n_eff[0])
    with pytest.warns(UserWarning, match="is it in the unit of the wavelength"):
        bb.waveguide_modes(mesh.moved(1e3 * mesh.points), eps, 1.55, degree=0)
