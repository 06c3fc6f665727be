from math import factorial

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from bbgpu import bernstein
from helpers import close

POINTS = np.random.default_rng(0).dirichlet([1, 1, 1], 7).T


def test_against_symbolic_polynomials():
    x, y = sympy.symbols("x y")
    polynomials = [
        sympy.Integer(6)
        / (factorial(i) * factorial(j) * factorial(k))
        * (1 - x - y) ** i
        * x**j
        * y**k
        for i, j, k in bernstein.indices(3).tolist()
    ]

    def values(expressions):
        return np.array(
            [[float(p.subs({x: a, y: b})) for a, b in POINTS[1:].T] for p in expressions]
        )

    close(bernstein.basis(3, POINTS), values(polynomials))
    for axis, symbol in enumerate((x, y)):
        close(
            bernstein.derivative(3)[axis].T @ bernstein.basis(2, POINTS),
            values(p.diff(symbol) for p in polynomials),
        )
    integrals = [
        float(sympy.integrate(sympy.expand(p * polynomials[4]), (y, 0, 1 - x), (x, 0, 1)))
        for p in polynomials
    ]
    close(bernstein.mass(3, 3)[4], integrals)


@pytest.mark.parametrize("order", [*range(13), 25, 60])
def test_quadrature_is_exact(order):
    (_, x, y), weights = bernstein.triangle_rule(order)
    assert weights.min() > 0
    for i in range(order + 1):
        exact = factorial(i) * factorial(order - i) / factorial(order + 2)
        assert weights @ (x**i * y ** (order - i)) == pytest.approx(exact, rel=1e-12, abs=0)


@pytest.mark.parametrize("degree", [0, 1, 2, 7, 20])
def test_operators_up_to_the_highest_degree(degree):
    values = bernstein.basis(degree, POINTS)
    close(values.sum(axis=0), np.ones(7))
    close(
        bernstein.raise_degree(degree, degree + 2).T @ bernstein.basis(degree + 2, POINTS), values
    )
    points, weights = bernstein.triangle_rule(2 * degree)
    close(
        bernstein.mass(degree, degree),
        bernstein.basis(degree, points) * weights @ bernstein.basis(degree, points).T,
    )
    for edge in range(3):
        on_edge = bernstein.basis(degree, bernstein.edge_points(edge, POINTS[0]))
        close(
            bernstein.edge_trace(degree)[edge].T @ bernstein.edge_basis(degree, POINTS[0]), on_edge
        )


@given(st.integers(1, 20))
def test_derivatives_of_a_coordinate(degree):
    xi = bernstein.indices(degree)[:, 1] / degree
    close(
        bernstein.derivative(degree) @ xi,
        np.outer([1, 0], np.ones(bernstein.dimension(degree - 1))),
    )
