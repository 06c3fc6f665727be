import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu_backends import HOST, SolverChain
from bbgpu_backends.solvers import Structure
from bbgpu_backends.solvers.pardiso import CHOLESKY, Pardiso
from helpers import close, jiggled

needs_pardiso = pytest.mark.skipif(not Pardiso.suits(Structure()), reason="MKL is absent")


@given(st.integers(1, 40), st.sampled_from([0, 1j]), st.booleans(), st.integers(0, 99))
def test_batched_solves_are_backward_stable(k, imaginary, definite, seed):
    random = np.random.default_rng(seed)
    a = random.normal(size=(24, k, k)) + imaginary * random.normal(size=(24, k, k))
    if definite:  # and so badly conditioned that a product with the inverse would show
        q = np.linalg.qr(a).Q
        a = q * np.logspace(0, -12, k) @ q.conj().mT
    b = a @ random.normal(size=(24, k, k + 20))
    x = HOST.solve(a, b)
    assert abs(a @ x - b).max() < 1e-11 * abs(a).max() * abs(x).max()


def test_a_zero_pivot_is_no_failure_and_a_singular_member_spoils_no_other():
    a = np.tile([[2.0, 1.0], [1.0, 3.0]], (300, 1, 1))
    a[1], a[2], a[3] = [[0, 1], [1, 0]], [[1e-17, 1], [1, 1]], [[1, 1], [1, 1]]
    x = HOST.solve(a, np.ones((300, 2, 2)))
    assert not np.isfinite(x[3]).any()
    close(np.delete(a, 3, 0) @ np.delete(x, 3, 0), np.ones((299, 2, 2)))


@needs_pardiso
@pytest.mark.parametrize("block", [1, 2, 5])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_pardiso_takes_blocks(block, symmetric, imaginary):
    random = np.random.default_rng(0)
    pattern = np.kron((random.random((9, 9)) < 0.2) | np.eye(9, dtype=bool), np.ones((block,) * 2))
    a = pattern * (random.random(pattern.shape) + imaginary * random.random(pattern.shape))
    a = a + symmetric * a.T + 20 * np.diag(random.choice([-1, 1], len(a)))
    x, structure = np.arange(len(a))[:, None], Structure(symmetric, True, False, block)
    chain = SolverChain(HOST, [Pardiso])
    (inverse,) = chain.inverses("whole", scipy.sparse.csr_array(a), (x + 1.0, x + 1.0), structure)
    close(inverse.solve(a @ x), x)
    close(inverse.solve(a.conj().T @ x, adjoint=True), x)


@needs_pardiso
@pytest.mark.parametrize("weight", [1, -30, 1 + 1j])
def test_cholesky_is_for_definite_forms_only(monkeypatch, weight):
    seen, factorize = [], Pardiso.factorize
    monkeypatch.setattr(Pardiso, "factorize", lambda s, a: (seen.append(s), factorize(s, a)))
    V = bb.HCurl(jiggled(4), 3, backend="numpy")
    u = bb.solve(bb.stiffness(V) + weight * bb.mass(V), bb.load(V, (1, 2)), bb.Dirichlet())
    assert u.report.solver == "pardiso"
    assert [(s.kind == CHOLESKY, s.structure.block) for s in seen] == [(weight == 1, 4)]


def test_pardiso_under_either_size_of_integer_and_without_metadata():
    code = """
import importlib.metadata as m, bbgpu as bb
m.files = lambda name: None
V = bb.H1(bb.unit_square(4), 2)
u = bb.solve(bb.stiffness(V) + bb.mass(V), bb.load(V, 1))
assert u.report.solver == "pardiso" and u.error(1) < 1e-12
"""
    if not Pardiso.suits(None):
        pytest.skip("MKL is not installed")
    environment = os.environ | {"MKL_INTERFACE_LAYER": "ILP64"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
