"""The one checked solve: a status for each sample, and a record of each change of solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import Multifrontal
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import Factorization, SingularError
from bbgpu.systems.operator import Operator
from bbgpu.systems.system import System
from bbgpu_backends import SolverChain, SolverFailure
from bbgpu_backends.solvers.superlu import SuperLU
from helpers import close, jiggled


def chunk_operator(shifts):
    """K + shift × M without conditions, which is singular for a shift of zero."""
    V = bb.H1(jiggled(3), 2)
    a = bb.stiffness(V) + np.asarray(shifts, float) * bb.mass(V)
    system = System.of(a, None, None)
    parts = system.block_form.parts(Chunk(np.arange(len(shifts)), V.backend))
    return a, Operator(FreeDofs(system.structure), parts, symmetric=True)


def factorized(operator, *inverses):
    inverses = inverses or [Multifrontal(operator)]
    return Factorization(operator, inverses, SolverChain(operator.backend))


class Inexact(Multifrontal):
    """Gives `factor` times the solution."""

    def __init__(self, operator, factor):
        super().__init__(operator)
        self.factor = factor

    def solve(self, rhs, adjoint=False):
        return super().solve(rhs, adjoint) * self.factor


@given(st.lists(st.sampled_from([0, 1e-3, 1, -3, 1e6]), min_size=1, max_size=6).filter(any))
def test_each_sample_is_judged_as_it_would_be_alone(shifts):
    a, operator = chunk_operator(shifts)
    rhs = operator.backend.random((operator.size, 2 * len(shifts)))
    solution = factorized(operator).solve(rhs)
    assert solution.ok.tolist() == [shift != 0 for shift in shifts]
    for sample in np.flatnonzero(solution.ok):
        columns = slice(sample, None, len(shifts))
        expected = np.linalg.solve(a[sample].assemble().toarray(), rhs[:, columns])
        close(solution.x[:, columns], expected, 1e-8)


def test_a_load_that_misses_the_null_vector_does_not_hide_it(xp):
    _, operator = chunk_operator([1, 0, 2])
    rhs = operator.apply(operator.backend.random((operator.size, 3)))
    assert factorized(operator).solve(rhs).ok.tolist() == [True, False, True]


def test_it_raises_only_if_every_sample_fails():
    _, operator = chunk_operator([0, 0])
    with pytest.raises(SingularError):
        factorized(operator).solve(operator.backend.random((operator.size, 2)))


def test_an_inexact_inverse_is_refined_and_a_wrong_one_is_replaced():
    _, operator = chunk_operator([1, 2])
    x = operator.backend.random((operator.size, 2))
    rough = factorized(operator, Inexact(operator, 1 + 1e-5))
    solution = rough.solve(operator.apply(x))
    close(solution.x, x)
    assert solution.steps > 0
    assert rough.chain.fallbacks == []

    wrong = factorized(operator, Inexact(operator, -1), Multifrontal(operator))
    close(wrong.solve(operator.apply(x)).x, x)
    (cause,) = wrong.chain.fallbacks
    assert cause.startswith("multifrontal: its residual stalled")


@pytest.mark.parametrize("error", [RuntimeError("out of pivots"), MemoryError("out of pivots")])
def test_a_change_of_solver_on_the_host_is_on_record(monkeypatch, caplog, error):
    def broken(solver, matrix):
        raise error

    monkeypatch.setenv("BBGPU_PARDISO", "0")
    monkeypatch.setattr(SuperLU, "factorize", broken)
    V = bb.H1(jiggled(3), 2)
    u = bb.solve(bb.mass(V), bb.load(V, 3))
    assert u.integral() == pytest.approx(3)
    assert u.report.solver == "superlu-pivoting"
    assert u.report.fallbacks == (f"superlu: {type(error).__name__}: out of pivots",)
    assert "out of pivots; using superlu-pivoting on cpu" in caplog.text


@pytest.mark.parametrize("error", [NameError, TypeError, AttributeError, KeyError])
def test_a_bug_in_a_solver_is_no_failure_of_it(monkeypatch, error):
    def broken(solver, matrix):
        raise error("a typo")

    monkeypatch.setenv("BBGPU_PARDISO", "0")
    monkeypatch.setattr(SuperLU, "factorize", broken)
    V = bb.H1(jiggled(3), 2)
    with pytest.raises(error, match="a typo") as caught:
        bb.solve(bb.mass(V), bb.load(V, 3))
    assert not isinstance(caught.value.__context__, SolverFailure)
