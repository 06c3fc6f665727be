import os

import pytest
from hypothesis import HealthCheck, settings

import bbgpu_backends.choice as choice
from bbgpu_backends import Backend, get_backend
from doubles import installed
from doubles.strict import STRICT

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
HAS_GPU = isinstance(choice._gpu(), Backend)


@pytest.fixture(autouse=True)
def host_by_default(monkeypatch):
    monkeypatch.setenv("BBGPU_BACKEND", "numpy")
    monkeypatch.delenv("BBGPU_FALLBACK", raising=False)


@pytest.fixture
def cuda_double(host_by_default, monkeypatch):
    """The test double as the default backend. Gives its ledger of transfers, calls and faults."""
    if not installed.available():
        if os.environ.get("CI"):
            pytest.fail("CI must install CuPy and nvmath-python")
        pytest.skip("the test double is checked against CuPy and nvmath-python, which are missing")
    from doubles.cuda import installed_as_cuda

    with installed_as_cuda() as ledger:
        monkeypatch.setenv("BBGPU_BACKEND", "cupy")
        yield ledger
        monkeypatch.undo()  # while the modules that a test patched are still the double's


@pytest.fixture(params=["numpy", "strict", "cuda double"] + ["cupy"] * HAS_GPU)
def xp(request, monkeypatch, host_by_default):
    """Makes each backend the default in turn, and gives its array namespace."""
    if request.param == "cuda double":
        request.getfixturevalue("cuda_double")
    elif request.param != "numpy":
        monkeypatch.setenv("BBGPU_BACKEND", "cupy")
        if request.param == "strict":
            monkeypatch.setattr(choice, "_gpu", lambda: STRICT)
    return get_backend().xp


@pytest.fixture(params=["with MKL", "required dependencies"])
def host_solver(request, monkeypatch):
    monkeypatch.setenv("BBGPU_PARDISO", "1" if request.param == "with MKL" else "0")


@pytest.fixture(params=["array path", "kernels"])
def path(request, monkeypatch):
    """Makes even a small job take each way through the multifrontal solver."""
    monkeypatch.setenv("BBGPU_KERNELS", "always" if request.param == "kernels" else "0")
