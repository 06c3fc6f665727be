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
