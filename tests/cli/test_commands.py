"""The command `bbgpu`."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.cli import main
from helpers import ROOT, close, halves

CAVITY = str(ROOT / "examples/cavity.msh")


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


def test_poissons_ratio_of_a_plate(tmp_path, capsys):
    path = str(tmp_path / "square.vtu")
    bb.write_vtu(path, bb.unit_square(4))
    main(["modes", path, "--problem", "plate", "--poisson", "0.3", "--json", "-k", "4", "--fixed"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["poisson"] == 0.3
    assert np.isclose(printed["values"][3] ** 0.5, 13.468, rtol=1e-3)  # Leissa 1973, a free square
    main(["modes", path, "--problem", "plate", "-k", "1"])
    header, row = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (header[-1], row[-1]) == ("poisson", "0")
    assert main(["modes", path, "--poisson", "0.3"]) and "plate" in capsys.readouterr().err
