import os

import pytest
from hypothesis import HealthCheck, settings

import emulator
from bbgpu.sweeps.strategies.direct import SequentialStrategy
from bbgpu_backends import Backend, choice, get_backend
from strict import STRICT

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--emulate", action="store_true", help="run the CuPy tests on the emulator")


def pytest_configure(config):
    if config.option.emulate:
        emulator.install()
        assert isinstance(choice._gpu(), Backend), choice._gpu()


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        backends = ["numpy", "strict"] + ["cupy"] * isinstance(choice._gpu(), Backend)
        metafunc.parametrize("xp", backends[2 * metafunc.config.option.emulate :], indirect=True)


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        names = set(item.fixturenames)
        return (
            names & {"xp", "device", "best_backend"}
            if config.option.emulate
            else "device" not in names
        )

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(autouse=True)
def host_by_default(monkeypatch):
    monkeypatch.setenv("BBGPU_BACKEND", "numpy")
    monkeypatch.delenv("BBGPU_FALLBACK", raising=False)
    # So that no test depends on which have run before it.
    monkeypatch.setattr("bbgpu_backends.compiling.were_compiled_before", lambda: True)


@pytest.fixture
def best_backend(host_by_default, monkeypatch):
    """A GPU or the emulator if there is one, as users get."""
    monkeypatch.delenv("BBGPU_BACKEND")


@pytest.fixture
def device(best_backend):
    """The emulated one, with its counts and faults."""
    from bbgpu_backends.solvers import cudss

    emulated = emulator.install()
    cudss.CuDSS.load()
    emulated.reset()
    yield emulated
    emulated.faults.clear()
    emulated.limit_memory()
    cudss._library.cache_clear()


@pytest.fixture
def xp(request, monkeypatch, host_by_default):
    """Makes each backend the default in turn, and gives its array namespace."""
    if request.param != "numpy":
        monkeypatch.setenv("BBGPU_BACKEND", "cupy")
    if request.param == "strict":
        monkeypatch.setattr(choice, "_gpu", lambda: STRICT)
    return get_backend().xp


@pytest.fixture
def alone(monkeypatch):
    """The samples that were solved one by one. A broken fast route shows here."""
    samples, solve_one = [], SequentialStrategy.solve_one

    def counted(strategy, sample):
        samples.append(sample)
        return solve_one(strategy, sample)

    monkeypatch.setattr(SequentialStrategy, "solve_one", counted)
    return samples


@pytest.fixture(params=["with MKL", "required dependencies"])
def host_solver(request, monkeypatch):
    monkeypatch.setenv("BBGPU_PARDISO", "1" if request.param == "with MKL" else "0")


@pytest.fixture(params=["array path", "kernels"])
def path(request, monkeypatch):
    """Makes even a small job take each way through the multifrontal solver."""
    monkeypatch.setenv("BBGPU_KERNELS", "always" if request.param == "kernels" else "0")
