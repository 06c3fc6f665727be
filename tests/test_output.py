import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest

import bbgpu as bb
from bbgpu.cli import main
from helpers import DATA, ROOT, close, halves

CAVITY = str(ROOT / "examples/cavity.msh")


def parts(mesh):
    return [
        {name: len(part) for name, part in p.items()} | p.tags
        for p in (mesh.regions, mesh.boundaries)
    ]


def test_a_mesh_survives_vtu(tmp_path):
    mesh = bb.read_mesh(CAVITY).named(regions={'a<b & "c":\n': [1, 2], 17: [3], "17": [4, 5]})
    bb.write_vtu(tmp_path / "a.vtu", mesh)
    found = bb.read_mesh(tmp_path / "a.vtu")
    assert parts(found) == parts(mesh) and found.curved
    close(found.areas, mesh.areas)
    close(found.points[found.boundaries["wall"]], mesh.points[mesh.boundaries["wall"]])


def test_the_stored_vtu_format_opens():
    mesh = bb.read_mesh(DATA / "mesh_v1.vtu")
    assert mesh.area == pytest.approx(4 / 3) and parts(mesh)[0] == {"west": 4, "east": 4, 7: 1}
    assert len(mesh.boundaries["top"]) == 2


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "a.vtu").write_text("old")
    with pytest.raises(ValueError, match="control character"):
        bb.write_vtu(tmp_path / "a.vtu", halves(2).named(regions={"\0": [0]}))
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bb.write_vtu(tmp_path / "a.vtu", halves(2))
    assert os.listdir(tmp_path) == ["a.vtu"] and (tmp_path / "a.vtu").read_text() == "old"


def test_a_series(xp, tmp_path):
    V = bb.HCurl(halves(2), 1)
    result = bb.sweep(np.array([1, 4]) * bb.mass(V), bb.load(V, (1, 2)), parameters={"c": [1.5, 4]})
    bb.write_series(tmp_path / "a&b.pvd", result)
    steps = list(ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == [1.5, 4]
    close(
        meshio.read(tmp_path / steps[1].get("file")).point_data["u"],
        np.tile([0.25, 0.5, 0], (24, 1)),
    )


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


def run(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_mesh_command(capsys):
    facts = run(capsys, "mesh", CAVITY)
    assert (
        facts["betti"] == [1, 0, 0]
        and facts["area"] == pytest.approx(0.7)
        and set(facts["regions"]) == {"air", "core"}
    )
    assert main(["mesh", CAVITY]) == 0 and "'wall' (" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "key", "expected"),
    [
        ("--degree 5", "values", 2 * np.pi**2),
        ("--degree 5 --fixed left right --material 2", "values", np.pi**2 / 2),
        ("--problem maxwell --degree 5 --material west=4 --material 4", "values", np.pi**2 / 4),
        ("--problem plate --refine 1", "values", 1294.93398),
        ("--problem waveguide --wavelength 1 --degree 4 --material 2.25", "n_eff", 2**0.5),
    ],
)
def test_the_modes_command(capsys, tmp_path, arguments, key, expected):
    bb.write_vtu(tmp_path / "a.vtu", halves(4))
    command = ["modes", str(tmp_path / "a.vtu"), "-k", "1", *arguments.split()]
    found = run(capsys, *command, "--plot", tmp_path / "m.png", "--vtu", tmp_path / "m.vtu")
    assert found[key] == pytest.approx([expected], rel=1e-5)
    assert (tmp_path / "m.png").read_bytes()[1:4] == b"PNG" and bb.read_mesh(
        tmp_path / "m.vtu"
    ).area == pytest.approx(1)
    assert main(command) == 0 and f"{found[key][0]:.10g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mesh", "missing.msh"], "missing.msh"),
        (["modes", CAVITY, "--fixed", "roof"], "'roof'.*'wall'"),
        (["modes", CAVITY, "--problem", "plate"], "curved"),
        (["modes", CAVITY, "--degree", "99"], "1 to 20"),
        (["modes", CAVITY, "--refine", "40"], "limit"),
        (["modes", CAVITY, "--material", "core=glass"], "not a number"),
        (["modes"], "required"),
    ],
)
def test_errors_are_one_line(arguments, message):
    result = subprocess.run(
        [sys.executable, "-m", "bbgpu", *arguments], capture_output=True, text=True
    )
    assert result.returncode and re.fullmatch(f"bbgpu.*error: .*{message}.*\n", result.stderr)


def test_the_command_never_overwrites_a_mesh(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bb.write_vtu("own.vtu", halves(2))
    os.symlink("own.vtu", "link.vtu")
    (tmp_path / "other.msh").write_text("kept")
    before = (tmp_path / "own.vtu").read_bytes()
    monkeypatch.setattr(bb, "read_mesh", None)  # all this is refused before any work
    for command in "mesh", "modes":
        for flags, message in [
            ("--vtu own.vtu", "overwrite the input"),
            ("--vtu link.vtu", "overwrite the input"),
            ("--plot ./own.vtu", "overwrite the input"),
            ("--vtu other.msh", "overwrite a mesh"),
            ("--vtu none/a.vtu", "folder does not exist"),
            ("--vtu .", "is a folder"),
            ("--plot a.doc", "picture's type"),
            ("--plot a.png --vtu a.png", "same file"),
        ]:
            assert main([command, "own.vtu", *flags.split()]) == 1
            assert message in capsys.readouterr().err
    assert (tmp_path / "own.vtu").read_bytes() == before and len(os.listdir()) == 3


def test_results_come_before_the_picture(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(bb, "plot", lambda _: float("no picture"))
    assert main(["modes", CAVITY, "-k", "1", "--plot", str(tmp_path / "a.png")]) == 1
    assert "values" in capsys.readouterr().out


def test_the_file_may_follow_fixed(capsys, tmp_path):
    bb.write_vtu(path := tmp_path / "a.vtu", halves(4))
    for flags, expected in (
        (["--fixed", "left", "right"], np.pi**2),
        (["--fixed"], 0),
        (["--refine", 0], 2 * np.pi**2),
    ):
        assert run(capsys, "modes", "-k", 1, *flags, path)["values"] == pytest.approx(
            [expected], abs=1e-2
        )


def test_weld_repairs_progress_and_help(capsys, tmp_path, monkeypatch):
    bb.write_vtu(path := tmp_path / "a.vtu", bb.H1(halves(2), 1).interpolate(1))
    assert run(capsys, "mesh", path, "--no-weld")["betti"][0] == 8
    assert run(capsys, "mesh", path, "--weld")["betti"][0] == 1
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["modes", str(path), "-k", "1"]) == 0
    assert re.search("(?s)reading.*welded 15.*solving on 8", capsys.readouterr().err)
    with pytest.raises(SystemExit):
        main(["modes", "--help"])
    assert re.search("(?s)curl curl.*Abaqus.*Netgen", capsys.readouterr().out)


def test_waveguide_options(capsys, tmp_path):
    mesh = bb.rectangle(np.linspace(-0.5, 0.5, 5), [0, 0.2])
    bb.write_vtu(path := tmp_path / "a.vtu", mesh)
    start = "modes", path, "--problem", "waveguide", "--degree", 4, "--wavelength"
    found = run(capsys, *start, "1:1.2:3", "--material", "2,3,4", "--vtu", tmp_path / "m.pvd")
    close(np.ravel(found["n_eff"]) ** 2, 3 - np.array(found["wavelength"]) ** 2 / 4, 1e-8)
    assert (tmp_path / "m_0002.vtu").exists()
    for flags, options in [
        ("--radius 2 --tol 1e-7", {"radius": 2}),
        (
            "--periodic left:right:0.5 --polarization TM",
            {"periodic": bb.Periodic("left", "right", 0.5)},
        ),
        ("--impedance left=3-3j", {"impedance": {"left": 3 - 3j}}),
        (
            "--n-guess 0.1 --fixed left top bottom",
            {"n_guess": 0.1, "pec": ["left", "top", "bottom"]},
        ),
    ]:
        expected = bb.waveguide_modes(mesh, 1, 1.0, degree=4, **options).n_eff.real
        close(run(capsys, *start, 1, *flags.split())["n_eff"], expected, 1e-7)
    assert run(capsys, *start, 1, "--pml", "right=0.3", "--n-guess", 1)["pml_fraction"][0] > 0
    assert main([*map(str, start), "1,1.1", "--material", "2+0j"]) == 0
    assert re.fullmatch(r"wavelength +mode +n_eff[^j]*\n1\.1 +0 [^j]*", capsys.readouterr().out)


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


def test_load_sweep_never_speaks_of_pickles(tmp_path):
    import pickle
    import zipfile

    np.save(tmp_path / "a.npy", np.array([None]))
    np.savez(tmp_path / "b.npz", header=np.array([None]))
    (tmp_path / "c.pkl").write_bytes(pickle.dumps([1]))
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("header", "text")
    (tmp_path / "e.zip").write_bytes(b"junk" + (tmp_path / "d.zip").read_bytes())
    for path in [*tmp_path.iterdir(), CAVITY]:
        with pytest.raises(ValueError, match="not a readable bbgpu sweep") as caught:
            bb.load_sweep(path)
        assert "pickle" not in str(caught.value).partition("sweep:")[2].lower()
