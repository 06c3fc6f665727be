"""S-parameters, and their Touchstone files."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import DATA, centres, close, reference, transformed, without

ENDS = ["left", "right"]


def obstacle(n=4):
    """A guide of width one, and a block that lies off its axis."""
    mesh = bb.rectangle(np.linspace(0, 2, 2 * n + 1), np.linspace(0, 1, n + 1))
    x, y = centres(mesh)
    inside = (abs(x - 0.75) < 0.25) & (y < 0.5)
    return mesh.named(regions={"block": inside, "air": ~inside})


def test_the_slab_in_a_metal_guide(xp):
    mesh = bb.rectangle(np.linspace(-5, 15, 9), np.linspace(0, 22.86, 7))
    eps = np.where(abs(centres(mesh)[0] - 5) < 5, 4, 1)
    result = bb.s_parameters(mesh, eps, 29.9792458, ENDS, degree=6)
    beta = np.sqrt((2 * pi / 29.9792458) ** 2 - (pi / 22.86) ** 2)
    expected = complex(*reference("wr90_slab")["s21"]) * np.exp(10j * beta)
    assert result.s.shape == (1, 2, 2) and result.s[0, 1, 0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("polarization, sign", [("Ez", 1), ("Hz", -1)])
def test_fresnels_coefficients(polarization, sign):
    mesh = bb.rectangle(np.linspace(-1, 1, 13), [0, 0.2])
    walls = [] if polarization == "Ez" else None
    eps = np.where(centres(mesh)[0] > 0, 4, 1)
    result = bb.s_parameters(mesh, eps, 1.0, ENDS, polarization=polarization, pec=walls, degree=7)
    close(result.s[0], [[-sign / 3, 8**0.5 / 3], [8**0.5 / 3, sign / 3]], 1e-7)
    close(result.n_eff, [[1, 2]], 1e-10)
    # A watt on a width of 0.2, in a medium of index two.
    ohms = 376.730313412 / 2
    size = (2 / 0.2 * ohms**sign) ** 0.5 * 8**0.5 / 3
    assert result[0][0](0.5, 0.1) == pytest.approx(size, rel=1e-5)


@pytest.mark.parametrize("polarization, modes", [("Ez", 2), ("Hz", 3)])
def test_reciprocal_and_unitary(xp, polarization, modes):
    wavelengths, options = np.linspace(0.7, 0.95, 5), {"polarization": polarization, "modes": modes}
    s = bb.s_parameters(obstacle(), {"block": 3, "air": 1}, wavelengths, ENDS, **options).s
    close(s, s.mT, 1e-11)
    close(s.conj().mT @ s, np.tile(np.eye(2 * modes), (5, 1, 1)), 1e-11)
    assert abs(s[:, 1, 0]).min() > 0.01
    lossy = bb.s_parameters(obstacle(), {"block": 3 + 1j, "air": 1 + 0.01j}, 0.8, ENDS, **options).s
    close(lossy, lossy.mT, 1e-11)
    assert np.linalg.norm(lossy[0], 2) < 0.99


def test_a_port_may_stand_in_the_near_field():
    mesh, media = obstacle(), {"block": 5, "air": 1}
    short = without(mesh, lambda x, y: abs(x - 0.75) > 0.5)
    short = short.named(
        boundaries={"left": lambda x, y: x == 0.25, "right": lambda x, y: x == 1.25}
    )
    eps = np.delete(
        np.where(np.isin(range(64), mesh.regions["block"]), 5, 1),
        mesh.select_triangles(lambda x, y: abs(x - 0.75) > 0.5),
    )
    whole, near = (
        bb.s_parameters(*x, 1.05, ENDS, degree=6).s[0] for x in ((mesh, media), (short, eps))
    )
    delays = np.exp(1j * np.sqrt((2 * pi / 1.05) ** 2 - pi**2) * np.array([0.25, 0.75]))
    close(whole, delays[:, None] * near * delays, 1e-6)


@pytest.mark.parametrize("polarization", ["Ez", "Hz"])
@pytest.mark.parametrize("pml", [None, 0.8])
def test_a_straight_dielectric_guide(polarization, pml):
    y = np.array([0, 0.125, 0.25, 0.4, 0.7, 1.2, 1.6, 2])
    mesh = bb.rectangle(np.linspace(0, 3, 16), np.r_[-y[:0:-1], y])
    eps = np.where(abs(centres(mesh)[1]) < 0.25, 2.85**2, 1.444**2)
    result = bb.s_parameters(
        mesh, eps, 1.55, ENDS, polarization=polarization, modes=2, pml=pml, degree=4
    )
    through = np.diag(np.exp(2j * pi / 1.55 * 3 * result.n_eff[0, :2]))
    close(result.s[0], np.block([[0 * through, through], [through, 0 * through]]), 1e-3)
    assert abs(abs(result.s[0, 2, 0]) ** 2 - 1) < 1e-6 and result.n_eff[0, 0].real > 2.4
    assert result.ports == [("left", 0), ("left", 1), ("right", 0), ("right", 1)]


def test_two_equal_guides_at_one_port():
    half = np.array([0, 1, 2, 2.6, 2.85, 3.15, 3.4, 4, 4.5, 5])
    mesh = bb.rectangle([0, 0.2, 0.4], np.r_[-half[:0:-1], half])
    eps = np.where(abs(abs(centres(mesh)[1]) - 3) < 0.15, 12, 2)
    result = bb.s_parameters(mesh, eps, 1.55, ENDS, modes=2, pml=1.0, degree=4)
    close(abs(result.s[0, 2:, :2]), np.eye(2), 1e-3)
    lower, upper, _, _ = result[0]
    assert abs(lower(0.2, 3)) < 1e-4 * abs(lower(0.2, -3)) and upper(0, 3).real > 0


def test_units_and_directions_do_not_matter():
    mesh, media = obstacle(), {"block": 3, "air": 1}
    expected = bb.s_parameters(mesh, media, 1.3, ENDS).s
    close(
        bb.s_parameters(transformed(mesh, 1e-6, 0.7, 1e-5), media, 1.3e-6, ENDS).s, expected, 1e-9
    )


@pytest.mark.parametrize("kind", ["wavelengths", "shapes", "materials"])
def test_reduced_sweeps(best_backend, kind, alone):
    mesh, t = obstacle(), np.linspace(0, 1, 60)
    media, wavelength = {"block": lambda w: 3 + 0.2 * w + 0.01j, "air": 1}, 1.3
    if kind == "wavelengths":
        wavelength = 1.2 + 0.3 * t
    elif kind == "shapes":
        mesh = mesh.moved(bb.batch(mesh.points * np.stack([1 + 0 * t, 1 - 0.1 * t], 1)[:, None]))
    else:
        media["block"] = bb.batch(2 + t[:, None] * centres(mesh)[0])
    reduced = bb.s_parameters(mesh, media, wavelength, ENDS, polarization="Hz", method="reduced")
    direct = bb.s_parameters(mesh, media, wavelength, ENDS, polarization="Hz", method="direct")
    assert (reduced.methods == "reduced").sum() > 20 and set(direct.methods) == {"direct"}
    assert alone == []
    close(reduced.s, direct.s, 1e-9)
    last = {"block": 2 + centres(obstacle())[0], "air": 1} if kind == "materials" else media
    single = bb.s_parameters(
        mesh[-1] if mesh.batch else mesh, last, np.max(wavelength), ENDS, polarization="Hz"
    )
    close(direct.s[-1], single.s[0], 1e-10)


def test_checkpoints_and_executors(tmp_path):
    def run(block, **options):
        media = {"block": block, "air": 1}
        return bb.s_parameters(
            obstacle(), media, [1.2, 1.3, 1.4], ENDS, checkpoint=tmp_path / "s.npz", **options
        )

    with ThreadPoolExecutor(2) as pool:
        first = run(3, executor=pool)
    assert (run(3).s == first.s).all() and (
        bb.load_sweep(tmp_path / "s.npz").outputs["s"] == first.s
    ).all()
    assert first.to_xarray()["s"].dims == ("sample", "out", "in")
    with pytest.raises(ValueError):
        run(4)


def test_a_mode_that_is_cut_off(tmp_path):
    with pytest.warns(
        UserWarning, match="mode 1 of the port 'left' does not propagate at wavelength 1.3"
    ):
        result = bb.s_parameters(obstacle(), 1, [0.9, 1.3], ENDS, modes={"left": 2})
    assert np.isfinite(result.s[0]).all() and np.isnan(result.s[1, 1]).all()
    assert abs(result.s[1, 2, 0]) == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="cut off"):
        result.to_touchstone(tmp_path / "a.s3p", 1e-3)


@pytest.mark.parametrize("modes", [1, 3])
def test_touchstone(tmp_path, modes):
    skrf = pytest.importorskip("skrf")
    names = ["in\n# GHz Z MA", "µ out"]
    mesh = obstacle()
    mesh = mesh.named(
        boundaries={name: mesh.boundaries[x] for name, x in zip(names, ENDS, strict=True)}
    )
    wavelengths, path = np.array([0.6, 0.55, 0.62]), tmp_path / f"device.s{2 * modes}p"
    result = bb.s_parameters(mesh, {"block": 2, "air": 1}, wavelengths, names, modes=modes)
    result.s[:, 0, 1] *= 0.5  # as if it were not reciprocal
    result.to_touchstone(path, 1e-3)
    network = skrf.Network(str(path))
    close(network.f, 299792458e3 / wavelengths[[2, 0, 1]], 1e-14)
    close(network.s, result.s[[2, 0, 1]].conj(), 1e-14)
    with pytest.raises(ValueError, match=f"must end in .s{2 * modes}p"):
        result.to_touchstone(tmp_path / "device.txt", 1e-3)


def test_a_line_delays_in_touchstones_convention(tmp_path):
    skrf = pytest.importorskip("skrf")
    line = bb.rectangle(np.linspace(0, 1, 5), [0, 0.1])
    bb.s_parameters(line, 4, np.linspace(5, 9, 5), ENDS, pec=[], degree=5).to_touchstone(
        tmp_path / "a.s2p", 1
    )
    delays = skrf.Network(str(tmp_path / "a.s2p")).s21.group_delay.real.ravel()
    close(delays, np.full(5, 2 / 299792458), 1e-6)


@pytest.mark.parametrize(
    "ports, options, message",
    [
        (["left", "corner"], {}, "share an edge"),
        (["corner"], {}, "must be straight"),
        (["inner"], {}, "part of the mesh's boundary"),
        (["left", "left"], {}, "each once"),
        (["nowhere"], {}, "unknown boundary"),
        (ENDS, {"pml": {"left": 0.3}}, "behind a PML"),
        (ENDS, {"pec": ["left"]}, "cannot be in pec"),
        (ENDS, {"modes": [1]}, "one for each"),
        (ENDS, {"modes": 99}, "too few edges"),
        (ENDS, {"polarization": "TE"}, "'Ez' or 'Hz'"),
    ],
)
def test_bad_ports(ports, options, message):
    mesh = obstacle()
    corner = np.vstack([mesh.boundaries["left"], mesh.boundaries["top"]])
    mesh = mesh.named(boundaries={"corner": corner, "inner": lambda x, y: x == 1})
    with pytest.raises(ValueError, match=message):
        bb.s_parameters(mesh, 1, 1.3, ports, **options)


def test_the_stored_touchstone_file_opens():
    network = pytest.importorskip("skrf").Network(str(DATA / "device_v1.s2p"))
    close(network.s[0], [[0, -1j], [-1j, 0]], 1e-8)


@pytest.mark.parametrize("ports", [["left"], ["top"], ["right", "left"], ["bottom", "top"]])
def test_touchstone_holds_voltage_waves(tmp_path, ports):
    path = tmp_path / f"plates.s{len(ports)}p"
    bb.s_parameters(bb.unit_square(3), 1, 7.0, ports, polarization="Hz").to_touchstone(path, 1)
    s = np.loadtxt(path, comments=["!", "#"])[1:].view(complex)
    delay = np.exp(-2j * np.pi / 7)
    close(s, np.array([-(delay**2)] if len(ports) == 1 else [0, delay, delay, 0]), 1e-5)


def test_two_lines_side_by_side_keep_their_polarity(tmp_path):
    plates = without(bb.unit_square(3), lambda x, y: abs(y - 0.5) < 0.15).named(
        boundaries={
            i: lambda x, y, i=i: (abs(x - i % 2) < 1e-9) & ((y > 0.5) == i // 2) for i in range(4)
        }
    )
    bb.s_parameters(plates, 1, 7.0, range(4), polarization="Hz").to_touchstone(
        tmp_path / "a.s4p", 1
    )
    numbers = (tmp_path / "a.s4p").read_text().split("R 50")[1].split()[1:]
    s = np.array(numbers, float).view(complex).reshape(4, 4)
    close(s, np.exp(-2j * np.pi / 7) * np.eye(4)[[1, 0, 3, 2]], 1e-5)
