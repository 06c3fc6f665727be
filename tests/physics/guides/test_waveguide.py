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
    mesh = bb.rectangle(np.linspace(0, 2, 5), np.linspace(0, 0.8, 3))
    wavelengths = np.array([1.0, 1.3])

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


BOX = bb.rectangle(np.linspace(0, 2, 5), np.linspace(0, 0.8, 3))
OHMS = 376.730313412


@pytest.mark.parametrize("axis", ["x", "y"])
@pytest.mark.parametrize("kind", ["te", "tm"])
def test_the_uniaxial_slab(axis, kind):
    y = np.r_[0, 0.15, 0.3, 0.45, 0.7, 1.1, 1.7, 2.6]
    mesh = layered([0, 0.1], np.r_[-y[:0:-1], y], lambda x, y: abs(y) < 0.3)
    crystal = tuple(2.1376**2 if x == axis else 2.2111**2 for x in "xyz")
    sides = bb.Periodic("left", "right")
    modes = bb.waveguide_modes(
        mesh, {"core": crystal, "clad": 1.444**2}, 1.55, degree=6, periodic=sides, polarization=kind
    )
    expected = reference("uniaxial_slab")[f"axis_{axis}"][kind]
    assert modes.n_eff[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("given", ["array", "batch", "wavelength", "position"])
def test_a_crystal_turns_with_its_guide(given):
    c, s = np.cos(0.5), np.sin(0.5)
    turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    eps = turn @ np.diag([4.5, 4.9, 4.2]) @ turn.T
    forms = {"array": eps, "batch": bb.batch([eps, 2 * eps]), "wavelength": lambda w: eps}
    value = forms.get(given, lambda x, y: eps[:, :, None] + 0 * x)
    modes = bb.waveguide_modes(BOX.moved(BOX.points @ turn[:2, :2].T), value, 1.55, degree=4)
    n_eff = (4.9 - (1.55 / 4) ** 2) ** 0.5
    close([modes.n_eff.flat[0], modes.n_group.flat[0]], [n_eff, 4.9 / n_eff], 1e-8)


@pytest.mark.parametrize("loss", [0, 0.2j])
def test_faraday_rotation(loss):
    """Between periodic walls, the two circular polarizations of a gyrotropic medium."""
    eps = np.array([[4 + loss, 0.5j, 0], [-0.5j, 4 + loss, 0], [0, 0, 4]])
    walls = [bb.Periodic("left", "right"), bb.Periodic("bottom", "top")]
    modes = bb.waveguide_modes(bb.unit_square(3), eps, 5.0, 2, degree=1, periodic=walls)
    close(modes.n_eff, np.sqrt(np.array([4.5, 3.5]) + loss), 1e-9)
    close(modes.n_group, modes.n_eff.real, 1e-7)


def test_bloch_walls(xp):
    phases = np.array([0.3, 1.0, 2.0])
    sides = bb.Periodic("left", "right", phases)
    modes = bb.waveguide_modes(
        bb.rectangle([0, 0.3, 0.6, 1], [0, 0.1]), 4, 1.0, degree=4, periodic=sides
    )
    close(modes.n_eff[:, 0] ** 2, 4 - (phases / 2 / pi) ** 2, 1e-9)
    close(modes.n_group, 4 / modes.n_eff, 1e-8)


@pytest.mark.parametrize("ohms", [0.5 - 0.5j, -40j, 30.0])
def test_walls_with_an_impedance(ohms):
    """A wave between two plates: tan(κ g / 2) κ / ε = -i k Z / Z₀."""

    def index(wavelength):
        k, z = 2 * pi / wavelength, ohms / OHMS / wavelength**0.5

        def dispersion(square):
            across = k * np.sqrt(2 - square + 0j)
            return np.tan(across * 0.05) * across / 2 + 1j * k * z

        return np.sqrt(newton(dispersion, 2.1 + 0.1j, tol=1e-14))

    plates = dict.fromkeys(["top", "bottom"], lambda wavelength: ohms / wavelength**0.5)
    mesh = bb.rectangle([0, 0.1], [0, 0.05, 0.1])
    mode = bb.waveguide_modes(mesh, 2, 2.0, degree=3, pec=[], impedance=plates)[0]
    before, here, after = (index(2 + step) for step in (-1e-3, 0, 1e-3))
    assert mode.n_eff == pytest.approx(here, abs=1e-9)
    assert mode.n_group == pytest.approx((here - (after - before) / 1e-3).real, abs=1e-6)
    assert mode.dispersion == pytest.approx(-2e6 * (before - 2 * here + after).real, rel=1e-3)
    assert mode.impedance("top") == pytest.approx(here * OHMS / 2, rel=0.02)


def test_the_attenuation_of_a_copper_guide():
    ohms, a, b = np.array([0.026, 0.052]), 22.86, 10.16
    mesh = bb.rectangle(np.linspace(0, a, 5), np.linspace(0, b, 3))
    walls = dict.fromkeys(mesh.boundaries, ohms * (1 - 1j))
    modes = bb.waveguide_modes(mesh, 1, 30.0, degree=3, impedance=walls)
    cut = (30 / 2 / a) ** 2
    nepers = ohms / (b * OHMS * (1 - cut) ** 0.5) * (1 + 2 * b / a * cut)
    close(modes.loss[:, 0], 8.685889638 * nepers, 1e-3)
    with pytest.raises(ValueError, match="cannot be in pec too"):
        bb.waveguide_modes(mesh, 1, 30.0, pec="top", impedance=walls)


@pytest.mark.parametrize("kind", ["three arguments", "expression", "by triangle"])
def test_materials_that_vary_in_space_and_wavelength(kind):
    heat = bb.H1(BOX, 2).interpolate(lambda x, y: x * y)
    centres = BOX.points[BOX.triangles].mean(axis=1).prod(axis=1)

    def eps(w, warm):
        return (2 - 0.1 * w**2 + 0.2 * warm / w) ** 2

    function = {
        "three arguments": lambda x, y, w: eps(w, x * y),
        "expression": lambda w: eps(w, heat),
        "by triangle": lambda w: eps(w, centres),
    }[kind]
    modes = bb.waveguide_modes(BOX, function, np.linspace(1.2, 1.8, 7), degree=3)
    warm = centres if kind == "by triangle" else heat
    before, here, after = (
        bb.waveguide_modes(BOX, eps(w, warm), w, degree=3).n_eff[0] for w in (1.499, 1.5, 1.501)
    )
    assert modes.n_eff[3, 0] == pytest.approx(here, rel=1e-10)
    assert modes[3, 0].n_group == pytest.approx(here - 750 * (after - before), rel=1e-6)
    assert modes[3, 0].dispersion == pytest.approx(-1.5e6 * (before - 2 * here + after), rel=1e-3)


@pytest.mark.parametrize("table", ["flat", "raises", "nan"])
def test_the_ends_of_a_table(table):
    from scipy.interpolate import interp1d

    places = np.linspace(1.5, 1.6, 3)
    values = 12.08 - 0.6 * (places - 1.55)
    functions = {
        "flat": lambda w: np.interp(w, places, values),
        "raises": interp1d(places, values),
        "nan": interp1d(places, values, bounds_error=False),
    }
    w = np.array([1.5, 1.5 + 1e-6, 1.57, 1.6 - 2e-4, 1.6])
    eps = np.interp(w, places, values)
    modes = bb.waveguide_modes(BOX, functions[table], w, degree=4)
    close(modes.n_group[:, 0], (eps + 0.3 * w) / np.sqrt(eps - (w / 4) ** 2), 1e-8)


def test_values_that_could_mean_two_things():
    three = np.array([1.3, 1.55, 1.8])
    for given in 2 + 1 / three, list(2 + 1 / three), {"all": 2 + 1 / three}:
        with pytest.raises(ValueError, match=r"ambiguous.*batch\(values\)"):
            bb.waveguide_modes(BOX.named(regions={"all": range(16)}), given, three)
    with pytest.raises(ValueError, match=r"write batch\(values\)"):
        bb.waveguide_modes(BOX, [2, 3], three[:2])
    with pytest.warns(UserWarning, match="ambiguous"):
        bb.waveguide_modes(BOX, np.array([2, 3, 4]), 1.0, radius=[10, 20, 30])
    close(
        bb.waveguide_modes(BOX, (2, 3, 4), three, degree=4).n_eff[:, 0] ** 2,
        3 - three**2 / 16,
        1e-8,
    )
    with pytest.raises(ValueError, match="xz or yz"):
        bb.waveguide_modes(BOX, np.eye(3) + 0.1, 1.0)


def test_what_designers_ask_for(xp):
    import pickle

    mesh = BOX.named(regions={"middle": lambda x, y: abs(x - 1) < 0.5})
    wavelengths = np.array([1.0, 1.5])
    modes = bb.waveguide_modes(mesh, 2.25, wavelengths, degree=4)
    close(modes.effective_area, np.full((2, 1), 1.6 * 2 / 3), 1e-5)
    close(modes.confinement("middle"), np.full((2, 1), 0.5 + 1 / pi), 1e-5)
    close(modes.dispersion, 2.25 * wavelengths[:, None] / 16 / modes.n_eff**3, 1e-5)
    stored = pickle.loads(pickle.dumps(modes[0, 0]))
    assert stored.confinement("middle") == pytest.approx(0.5 + 1 / pi, rel=1e-5)
    assert stored.n_group == modes.n_group[0, 0]


def test_lossy_modes_are_orthogonal_without_conjugation():
    mesh = layered(np.linspace(0, 3, 7), [0, 0.3], lambda x, y: x < 1)
    first, second = bb.waveguide_modes(mesh, {"core": 3 + 1j, "clad": 2.9}, 1.0, 2, degree=3)
    assert abs(first.overlap(second, conjugate=False)) < 1e-8 < 1e-2 < abs(first.overlap(second))


@pytest.mark.parametrize("is_batch", [False, True])
def test_tol(is_batch):
    data, mesh = reference("hadley_square")["cases"][0], bb.unit_square(2)
    eps = np.where(mesh.points[mesh.triangles].max(axis=(1, 2)) <= 0.5, 2.25, 1)
    walls, scales = mesh.select_edges(data["pec"]), np.array([1, 3])
    if is_batch:
        mesh = mesh.moved(bb.batch(mesh.points * scales[:, None, None]))
    modes = bb.waveguide_modes(mesh, eps, 1.5 * (scales if is_batch else 1), pec=walls, tol=1e-6)
    assert modes.n_eff.ravel() == pytest.approx(data["n_eff"], rel=1e-6)
    assert modes.steps[0].error > 1e-5 > 1e-6 >= modes.steps[-1].error
