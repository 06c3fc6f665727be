"""Whole jobs on many samples."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import bbgpu as bb
from helpers import close
from sweep_helpers import refused

LEVELS = np.linspace(1, 2, 70)
ENDS = bb.Dirichlet(on=["left", "right"])
SQUARE = bb.unit_square(3)


def bar(kappa, source=1):
    V = bb.H1(SQUARE, 2)
    u = bb.factorize(bb.stiffness(V, kappa), ENDS)(bb.load(V, 8 * source))
    return {"middle": u(0.5, 0.5), "line": u([0.25, 0.5], 0.1), "kappa": kappa}


def test_chunks_grow_and_cover_all_samples(xp):
    widths = []

    def job(kappa, source):
        widths.append(len(kappa))
        return bar(kappa, source)

    result = bb.map_samples(job, LEVELS, 1j * LEVELS**2, parameters={"level": LEVELS})
    assert result.ok.all() and sum(widths) == 70 and len(widths) < 6
    close(result.outputs["line"], np.outer(1j * LEVELS, [0.75, 1]))
    assert 0 < result.backward_errors.max() < 1e-13 and not result.fallbacks
    close(result.to_xarray()["kappa"].values, LEVELS)
    with pytest.raises(TypeError, match="keeps no fields"):
        result[0]


@pytest.mark.parametrize("bad", [0, 41])
def test_the_samples_at_fault_are_found(bad):
    levels = LEVELS.copy()
    levels[[bad, 50, 60]] = -1, np.nan, 0

    def job(kappa):
        if (np.asarray(kappa) < 0).any():
            raise KeyError("negative")
        return bar(kappa)

    with pytest.warns(UserWarning, match="3 of 70") as caught:
        result = bb.map_samples(job, levels)
    assert len(caught) == 1 and sorted(result.reasons) == [bad, 50, 60]
    assert "negative" in result.reasons[bad] and "singular" in result.reasons[60]
    close(result.outputs["middle"][result.ok], 1 / levels[result.ok])
    assert np.isnan(result.outputs["line"][~result.ok]).all()


@pytest.mark.parametrize(
    ("job", "error", "words"),
    [
        (lambda x: x, TypeError, "dict"),
        (lambda x: {"a": 1.0}, TypeError, "one number"),
        (lambda x: {"a": np.ones((3, len(x)))}, TypeError, "first axis"),
        (lambda x: {"a": bb.H1(SQUARE, 1).interpolate(x)}, TypeError, "is a field"),
        (lambda x: {"a": np.ones((8, len(x)))}, TypeError, "first axis"),
        (lambda x: {str(x[0]): x}, TypeError, "and now"),
        (lambda x: {"a": missing}, NameError, "missing"),  # noqa: F821
    ],
)
def test_a_mistake_is_raised(job, error, words):
    with pytest.raises(error, match=words):
        bb.map_samples(job, LEVELS[:16])


def test_all_samples_whose_output_has_another_shape_fail():
    with pytest.warns(UserWarning, match="8 of 16 samples failed.*shape"):
        result = bb.map_samples(lambda x: {"a": np.ones((len(x), 2 + int(x[0] > 1)))}, LEVELS[:16])
    assert sorted(result.reasons) == list(range(8, 16))


def test_a_checkpoint_resumes_with_large_outputs(tmp_path, monkeypatch):
    monkeypatch.setattr("bbgpu.sweeps.store.columns.IN_MEMORY", 100)
    path, seen = tmp_path / "run.npz", []

    def job(kappa):
        seen.extend(np.asarray(kappa))
        if len(seen) > 16 and (tmp_path / "stop").exists():
            raise KeyboardInterrupt
        return bar(kappa)

    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        bb.map_samples(job, LEVELS, checkpoint=path)
    n_done = bb.load_sweep(path).ok.sum()
    (tmp_path / "stop").unlink()
    seen.clear()
    result = bb.map_samples(job, LEVELS, checkpoint=path)
    assert 0 < n_done < 70 and len(seen) == 70 - n_done + 2  # two are verified
    assert isinstance(result.outputs["line"], np.memmap)
    close(bb.load_sweep(path).outputs["line"][:, 1], 1 / LEVELS)
    refused(path, lambda: bb.map_samples(job, LEVELS + 1e-6, checkpoint=path))
    refused(path, lambda: bb.map_samples(lambda x: bar(2 * x), LEVELS, checkpoint=path))


def test_processes_take_factors_that_were_made_outside():
    V = bb.H1(SQUARE, 2)
    factors = bb.factorize(bb.stiffness(V), ENDS)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = bb.map_samples(
            lambda x: {"u": factors(bb.load(V, 8 * x))(0.5, 0.5)}, LEVELS, executor=pool
        )
    close(result.outputs["u"], LEVELS)
