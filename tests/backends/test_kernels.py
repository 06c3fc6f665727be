"""Compiled kernels and the array path, held to each other and to dense algebra."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import Multifrontal, SymbolicFactorization
from bbgpu.spaces import Constraints
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.operator import Operator
from bbgpu_backends import HOST, compiling
from helpers import close, jiggled

KERNELS, WALL = HOST.kernels(1 << 40), bb.Dirichlet()
pytestmark = pytest.mark.skipif(KERNELS is None, reason="the kernels are turned off")
SPACES = {
    "H1 1": lambda mesh: bb.H1(mesh, 1),
    "H1 4": lambda mesh: bb.H1(mesh, 4),
    "vector H1": lambda mesh: bb.H1(mesh, 2, components=2),
    "HCurl": lambda mesh: bb.HCurl(mesh, 3),
    "HDiv": lambda mesh: bb.HDiv(mesh, 1, trimmed=True),
    "L2": lambda mesh: bb.L2(mesh, 2),
}


@pytest.mark.parametrize(
    "mesh", [lambda: jiggled(3), lambda: bb.sphere(1)], ids=["plane", "sphere"]
)
@pytest.mark.parametrize("coefficient", [1, 2 - 1j, lambda *x: 2 + x[0] * x[1]])
@pytest.mark.parametrize("space", SPACES)
def test_assembly(monkeypatch, space, coefficient, mesh):
    monkeypatch.setattr("bbgpu.forms.sparse.compiled.ENTRIES_AT_ONCE", 200)
    matrices = []
    for wish in "0", "always":
        monkeypatch.setenv("BBGPU_KERNELS", wish)
        V = SPACES[space](mesh())
        a = bb.mass(V, coefficient)
        a = a if space == "L2" else a + 3 * bb.stiffness(V, coefficient)
        matrices.append(a.assemble())
    expected, found = matrices
    assert np.array_equal(found.indices, expected.indices)
    assert np.array_equal(found.indptr, expected.indptr)
    close(found.data, expected.data, 1e-13)
    close((2 * a).assemble(out=found).data, 2 * expected.data, 1e-13)
    found.sort_indices()
    close(a.assemble(out=found), expected, 1e-13)


def test_assembly_of_a_general_form_on_a_flat_surface(monkeypatch):
    matrices = []
    for wish in "0", "always":
        monkeypatch.setenv("BBGPU_KERNELS", wish)
        ball = bb.sphere(2)
        V = bb.H1(bb.Mesh(ball.points, ball.triangles), 3)
        drift = bb.form(bb.grad(V), V, lambda x, y, z: (y, x * z, 1 + x))
        matrices += [
            (drift + bb.stiffness(V)).assemble(),
            (bb.mass(V) + bb.stiffness(V)).assemble(),
        ]
    close(matrices[2], matrices[0], 1e-13)
    close(matrices[3], matrices[1], 1e-13)


@given(st.integers(1, 9), st.sampled_from(list(SPACES)), st.integers(1, 9))
def test_plans(n, space, leaf_size):
    V = SPACES[space](jiggled(n + 1))
    fronts = SymbolicFactorization(FreeDofs([Constraints(V, [] if space == "L2" else [WALL])]))
    expected, found = fronts.tree(leaf_size, None), fronts.tree(leaf_size, KERNELS)
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        assert np.array_equal(ours, theirs)


def operator(kind):
    mesh = bb.unit_square(7)
    V, bc = bb.H1(mesh, 3), [WALL]
    a = bb.stiffness(V) - (30 + 5j * kind.startswith("complex")) * bb.mass(V)
    if kind.endswith("general"):
        a = a + bb.form(bb.grad(V), V, (3.0, 1.0))
    if kind == "Hermitian":
        bc = [bb.Periodic("left", "right", phase=np.exp(0.7j))]
    return Operator(FreeDofs([Constraints(V, bc)]), {(0, 0): a.elements()}, a.elements().symmetric)


@pytest.mark.parametrize("columns", [1, 11])
@pytest.mark.parametrize("kind", ["real", "general", "complex", "complex general", "Hermitian"])
def test_factors_and_products(path, monkeypatch, kind, columns):
    for module in "factors", "products":
        monkeypatch.setattr(f"bbgpu_backends.kernels.{module}.FEWEST_TO_SPLIT", 100)
    monkeypatch.setattr("bbgpu_backends.kernels.factors.FEWEST_TO_SPLIT_A_SOLVE", 100)
    monkeypatch.setattr("bbgpu_backends.kernels.factors.BAND_BYTES", 1)
    monkeypatch.setenv("BBGPU_THREADS", "4")
    a = operator(kind)
    dense, inverse = a.matrix().toarray(), Multifrontal(a)
    x = HOST.random((a.size, columns)) + 1j * HOST.random((a.size, columns), 1)
    close(a.apply(x), dense @ x, 1e-13)
    close(inverse.solve(dense @ x), x, 1e-8)
    close(inverse.solve(dense.conj().T @ x, adjoint=True), x, 1e-8)
    assert (a.equilibration.bounds[0][:, 0] >= (1 - 1e-12) * abs(dense).sum(axis=1)).all()


@given(st.sampled_from([0, 1j]), st.booleans(), st.integers(-100, 100), st.integers(0, 99))
def test_misfits(imaginary, wide, exponent, seed):
    random = np.random.default_rng(seed)
    samples = KERNELS.lanes(type(imaginary + 0.0)) if wide else 1
    parts = random.normal(size=(2, 3, 37, 3 * samples)) * 10.0**exponent
    rhs, x, image = parts[0] + imaginary * parts[1]
    image[5, 1], x[:, 2], rhs[:, 2], image[:, 2] = np.nan, 0, 0, 0
    left, right, bounds = random.lognormal(size=(3, 37, samples))
    with np.errstate(invalid="ignore"):
        expected, found = (
            Equilibration(HOST, left, right, [0, 37], [bounds], kernels).residual_norms(
                rhs, x, image.copy()
            )
            for kernels in (None, KERNELS)
        )
    assert found.backward_errors[1:3].tolist() == [np.inf, 0]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def run(code, **environment):
    job = (
        "import sys, bbgpu as bb, numpy as np\n"
        "def job(n):\n"
        "    V = bb.H1(bb.unit_square(n), 2)\n"
        "    f = bb.load(V, 1)\n"
        "    u = bb.solve(bb.stiffness(V), f, bb.Dirichlet())\n"
        "    assert abs(f(u) / 0.0351442537 - 1) < 1e-3\n"
        "    return u.report.solver\n"
    )
    variables = {k: v for k, v in os.environ.items() if k != "BBGPU_KERNELS"} | environment
    done = subprocess.run(
        [sys.executable, "-c", job + code], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_small_jobs_do_not_load_numba():
    run("job(16); assert 'numba' not in sys.modules")


def test_large_jobs_run_without_numba():
    run("assert job(240) == 'multifrontal'")
    run("assert job(80) != 'multifrontal' and 'numba' not in sys.modules", BBGPU_KERNELS="0")
    run("sys.modules['numba'] = None; assert job(80) != 'multifrontal'")


def test_compiling_is_announced_and_cached_also_for_a_read_only_installation(tmp_path):
    code = (
        "import numba.core.caching as caching\n"
        "def check(locator, check=caching._CacheLocator.ensure_cache_path):\n"
        "    if 'bbgpu_backends' in locator.get_cache_path().split('/'): raise PermissionError\n"
        "    check(locator)\n"
        "caching._CacheLocator.ensure_cache_path = check\n"
        "bb.mass(bb.H1(bb.unit_square(2), 1))\n"
    )
    environment = {
        "BBGPU_KERNELS": "always",
        "NUMBA_CACHE_DIR": "",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    environment["HOME"] = str(tmp_path)
    assert run(code, **environment).count("compiling") == 1
    assert list(tmp_path.rglob("*.nbc")) and not run(code, **environment)


def test_the_waveguide_pencil_needs_no_sparse_solver(monkeypatch):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    guide = bb.rectangle(np.linspace(0, 2, 7), np.linspace(0, 0.8, 4))
    modes = bb.waveguide_modes(guide, 2.25, 1.0, k=2, degree=3)
    close(modes.n_eff, np.sqrt(2.25 - np.array([1, 4]) / 16), 1e-5)
    assert modes[0].report.solver == "multifrontal"


METRIC = """
import numpy as np, resource
from bbgpu_backends import HOST
kernels = HOST.kernels(1 << 40)
{}
print(kernels and kernels.metric(np.array([[[0.0], [2], [0]], [[0], [0], [3]]]))[0, 0])
"""


def in_a_process(code="", **environment):
    command = [sys.executable, "-c", METRIC.format(code)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout.strip()


def test_kernels_do_without_their_cache(tmp_path):
    full = "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert in_a_process(full, NUMBA_CACHE_DIR=str(tmp_path)) == "6.0"
    assert not list(tmp_path.rglob("*.nb*"))
    assert in_a_process(NUMBA_CACHE_DIR=str(tmp_path)) == "6.0"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert in_a_process(NUMBA_CACHE_DIR=str(tmp_path)) == "6.0"


def test_there_are_no_kernels_if_numba_is_disabled():
    assert in_a_process(NUMBA_DISABLE_JIT="1") == "None"


def test_a_first_job_does_not_wait_for_the_compiler(tmp_path):
    code = """
import numpy as np, bbgpu as bb
V = bb.H1(bb.unit_square(8), 2)
a = bb.stiffness(V, bb.batch(np.random.default_rng(0).lognormal(size=(200, 128))))
assert bb.sweep(a, bb.load(V, 1), bb.Dirichlet()).ok.all()
assert bb.solve(a, bb.load(V, 1), bb.Dirichlet()).report.ok.all()
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0 and b"compiling" not in done.stderr


def test_a_long_loop_of_solves_comes_to_compile(monkeypatch):
    monkeypatch.setattr(compiling, "were_compiled_before", lambda: False)
    monkeypatch.setattr(compiling, "_forgone", [])
    answers = [HOST.kernels(5_000_000, may_switch=True) is not None for _ in range(12)]
    assert answers == [False] * 10 + [True] * 2
    assert HOST.kernels(5_000_000) is None and HOST.kernels(10_000_000)


def test_the_cache_is_seen_once_it_holds_a_factorization(monkeypatch):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    V = bb.H1(jiggled(3), 2)
    assert bb.solve(bb.mass(V), bb.load(V, 1)).report.solver == "multifrontal"
    assert HOST.kernels(0).are_cached()


@pytest.mark.parametrize("loss", [0, 0.5j])
def test_several_vectors_of_samples_in_one_call(monkeypatch, loss):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    V, n, random = bb.H1(jiggled(4), 2), 24, np.random.default_rng(0)
    kappa = bb.batch(random.uniform(1, 2, (n, V.mesh.n_triangles)) + loss)
    a = bb.stiffness(V, kappa) + bb.form(bb.grad(V), V, (1, -2))
    dofs = FreeDofs([Constraints(V, [bb.Dirichlet(on="left")])])
    compiled = Operator(dofs, {(0, 0): a.elements(Chunk(np.arange(n)))}, False)
    plain, assembled = compiled.replaced(kernels=None), compiled.assembled()
    assert compiled.is_compiled and assembled.assembled_chunk
    x = random.normal(size=(dofs.size, 2 * n)) * (1 + loss)
    close(compiled.apply(x), plain.apply(x))
    close(assembled.apply(x), plain.apply(x))
    close(compiled.equilibration.bounds[0], plain.equilibration.bounds[0])
    for adjoint in False, True:
        close(Multifrontal(compiled).solve(x, adjoint), Multifrontal(plain).solve(x, adjoint), 1e-9)
