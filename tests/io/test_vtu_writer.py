"""VTU files and series."""

import os
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import bbgpu as bb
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
