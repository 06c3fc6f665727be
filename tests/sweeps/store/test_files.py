"""The file of a sweep."""

import csv

import numpy as np
import pytest

import bbgpu as bb
from helpers import ROOT

CAVITY = str(ROOT / "examples/cavity.msh")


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


def test_no_two_columns_of_a_csv_have_one_name(tmp_path):
    V = bb.H1(bb.unit_square(1), 1)
    values = {"a": 1 + 2j, "a.real": 3, "a.real_": 4, "b": [5, 6], "b[1]": 7, "=c": 8, "'=c": 9}
    outputs = {name: lambda u, x=x: x for name, x in values.items()}
    bb.sweep([1, 2] * bb.mass(V), bb.load(V, 1), outputs=outputs).to_csv(tmp_path / "a.csv")
    row = next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(x) for x in list(row.values())[1:10]] == list(range(1, 10))
    assert (row["a.real"], row["a.real_"], row["a.real__"]) == ("1.0", "4.0", "3.0")


def test_a_pickle_keeps_its_outputs_if_the_classes_of_its_problem_are_gone():
    V = bb.H1(bb.unit_square(2), 1)
    f = bb.load(V, 1)
    result = bb.sweep([1, 2] * bb.mass(V), f, outputs={"f": f})
    rebuild, (table, study) = result.__reduce__()
    renamed = study.replace(b"BlockForm", b"BlockGone")
    assert renamed != study
    assert np.allclose(rebuild(table, renamed).outputs["f"], [1, 0.5])
