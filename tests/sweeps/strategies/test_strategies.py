"""Which strategy solves a batch, and what is on record when a sample falls to a slower one."""

import logging
import time

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.physics.guides.search.problem import ModeSearchProblem
from bbgpu.physics.ports.problem import PortModel, PortProblem
from bbgpu.sweeps.chunking import map_chunks
from bbgpu.sweeps.modes.problem import ModeProblem
from bbgpu.sweeps.modes.reduced import ModeModel
from bbgpu.sweeps.sources.problem import SourceProblem
from bbgpu.sweeps.sources.reduced import SourceModel
from bbgpu_backends import HOST
from helpers import close
from sweep_helpers import CENTRES, MESH

T = np.linspace(0, 1, 40)
WALL = bb.Dirichlet()


def material():
    return bb.batch(np.exp(np.outer(T, CENTRES[:, 0])))


def sources(method):
    V = bb.H1(MESH, 3)
    f = bb.load(V, 1)
    result = bb.sweep(bb.stiffness(V, material()), f, WALL, outputs={"f": f}, method=method)
    return result, result.outputs["f"]


def built(method):
    V = bb.H1(MESH, 3)
    f = bb.load(V, 1)

    def build(t):
        return bb.stiffness(V, np.exp(t * CENTRES[:, 0])), f, WALL

    result = bb.sweep(build, T, outputs={"f": f}, method=method)
    return result, result.outputs["f"]


def modes(method):
    V = bb.H1(MESH, 4)
    result = bb.eigs(bb.stiffness(V, material()), bb.mass(V), 1, WALL, method=method)
    return result, result.values


def ports(method):
    result = bb.s_parameters(MESH, 1, 1.2 + 0.1 * T, ["left", "right"], method=method)
    return result, result.s


def lossy_guides(method):
    media = {"west": 2 + 0.1j, "east": 1}
    result = bb.waveguide_modes(MESH, media, 0.8 + 0.1 * T[:6], degree=1, method=method)
    return result, result.n_eff


CHUNKS = [
    (sources, SourceProblem),
    (built, SourceProblem),
    (modes, ModeProblem),
    (ports, PortProblem),
    (lossy_guides, ModeSearchProblem),
]
SPANS = [(sources, SourceModel), (built, SourceModel), (modes, ModeModel), (ports, PortModel)]


def raising(error):
    def broken(*arguments):
        raise error

    return broken


@pytest.mark.parametrize("job", [job for job, _ in CHUNKS])
def test_a_sound_batch_goes_in_chunks_and_has_nothing_on_record(job, path, alone, caplog):
    result, _ = job("direct")
    assert result.ok.all()
    assert alone == []
    assert result.fallbacks == ()
    assert caplog.records == []


@pytest.mark.parametrize("job", [job for job, _ in SPANS])
def test_a_span_takes_most_samples_and_gives_what_chunks_give(job, alone):
    result, values = job("reduced")
    assert np.count_nonzero(result.methods == "reduced") >= 8
    assert alone == []
    close(values, job("direct")[1], 1e-8)


@pytest.mark.parametrize("job, problem", CHUNKS)
def test_a_bug_in_the_batched_route_surfaces(job, problem, monkeypatch):
    monkeypatch.setattr(problem, "solve_chunk", raising(NameError("a typo")))
    with pytest.raises(NameError, match="a typo"):
        job("direct")


@pytest.mark.parametrize("job, model", SPANS)
def test_a_bug_in_the_reduced_route_surfaces(job, model, monkeypatch):
    monkeypatch.setattr(model, "solve", raising(IndexError("off by one")))
    with pytest.raises(IndexError, match="off by one"):
        job("reduced")


@pytest.mark.parametrize("job, problem", CHUNKS)
def test_a_failed_chunk_goes_one_by_one_and_is_on_record(job, problem, monkeypatch, alone, caplog):
    _, expected = job("direct")
    monkeypatch.setattr(problem, "solve_chunk", raising(bb.SolveError("no pivot")))
    result, values = job("direct")
    close(values, expected, 1e-8)
    assert sorted(alone) == list(range(len(result)))
    assert result.fallbacks == ("batched: SolveError: no pivot",)
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("bbgpu", logging.WARNING)
    assert f"no pivot; {len(result)} samples take a slower route" in record.getMessage()


@pytest.mark.parametrize("job, model", SPANS)
def test_a_failed_span_gives_way_to_chunks_and_is_on_record(job, model, monkeypatch, alone):
    monkeypatch.setattr(model, "solve", raising(np.linalg.LinAlgError("singular")))
    result, _ = job("reduced")
    assert result.ok.all()
    assert set(result.methods) == {"direct"}
    assert "reduced: LinAlgError: singular" in result.fallbacks
    assert alone == []


def test_fallbacks_are_saved_with_the_result(monkeypatch, tmp_path):
    monkeypatch.setattr(SourceProblem, "solve_chunk", raising(MemoryError()))
    sources("direct")[0].save(tmp_path / "run.npz")
    assert bb.load_sweep(tmp_path / "run.npz").fallbacks == ("batched: MemoryError",)


@pytest.mark.parametrize("job", [sources, built, modes, ports])
def test_no_choice_depends_on_the_clock(job, monkeypatch):
    first, expected = job("auto")
    hours = iter(range(0, 10**9, 3600))
    for clock in "monotonic", "perf_counter":
        monkeypatch.setattr(time, clock, lambda: next(hours))
    second, values = job("auto")
    assert (first.methods == second.methods).all()
    close(values, expected, 1e-13)


def test_chunks_come_in_order_and_only_a_few_wait():
    begun = []

    def solve(chunk):
        begun.append(chunk)
        return -chunk

    results = map_chunks(HOST, solve, range(10), max_pending=4)
    assert next(results) == 0
    assert sorted(begun) == [0, 1, 2, 3]
    assert list(results) == [-chunk for chunk in range(1, 10)]
