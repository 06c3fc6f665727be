"""The file of a sweep."""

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
