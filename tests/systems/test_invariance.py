"""Results must not depend on units, the scale of a block or a region, numbering, or order."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import FAMILIES, close, halves, jiggled, shuffled, transformed

WALL = bb.Dirichlet()
scales = st.floats(-9, 9).map(lambda exponent: 10.0**exponent)
families = st.sampled_from(sorted(FAMILIES))
sweeps = st.sampled_from(["auto", "direct", "reduced"])
realizations = st.sampled_from(["auto", "nullspace", "saddle", "augmented", "interface"])


def answers(mesh, family, method, side=1.0, factor=1.0):
    """From solve, sweep and eigs, without dimensions."""
    V = FAMILIES[family](mesh, 2)
    K, M = factor * side**2 * bb.stiffness(V), factor * bb.mass(V)
    f = bb.load(V, lambda x, y: (x / side, (y / side) ** 2) if V.shape else x * y / side**2)
    bc, shifts = bb.Dirichlet(on="left"), np.linspace(1, 20, 25) * (1 + 0.1j)
    result = bb.sweep(K - shifts * M, factor * f, bc, outputs={"f": f}, method=method)
    assert result.ok.all() and result.backward_errors.max() <= 1e-8
    u = bb.solve(K + M, factor * f, bc, rtol=1e-12)
    return f(u) / side**2, result.outputs["f"] / side**2, bb.eigs(K, M, 3, bc).values


@given(families, sweeps, scales, scales)
def test_units(family, method, side, factor):
    mesh = jiggled(4)
    scaled = answers(transformed(mesh, side), family, method, side, factor)
    for found, expected in zip(scaled, answers(mesh, family, "direct"), strict=True):
        close(found, expected, 1e-7)


@given(families, sweeps, st.integers(0, 99))
def test_numbering(family, method, seed):
    mesh = jiggled(4)
    renumbered = answers(shuffled(mesh, seed), family, method)
    for found, expected in zip(renumbered, answers(mesh, family, "direct"), strict=True):
        close(found, expected, 1e-7)


def darcy(rows, columns, storage):
    """With each equation and each unknown in a unit of its own."""
    mesh = jiggled(4)
    S, Q = bb.HDiv(mesh, 1, trimmed=True), bb.L2(mesh, 1)
    b, g = bb.form(bb.div(S), Q), bb.load(Q, lambda x, y: 1 + x)
    grid = [[bb.mass(S), b.T], [b, -storage * bb.mass(Q)]]
    a = [[rows[i] * columns[j] * grid[i][j] for j in (0, 1)] for i in (0, 1)]
    mass = [[None, None], [None, -rows[1] * columns[1] * bb.mass(Q)]]
    return a, [None, rows[1] * g], columns[1] * g, mass


@given(
    st.tuples(scales, scales), st.tuples(scales, scales), realizations, st.sampled_from([1, 1e-12])
)
def test_scaled_blocks_in_solve(rows, columns, method, storage):
    def pressure(rows, columns, **options):
        a, f, output, _ = darcy(rows, columns, storage)
        return output(bb.solve(a, f, rtol=1e-10, **options)[1])

    close(pressure(rows, columns, method=method), pressure((1, 1), (1, 1)), 1e-8)


@given(
    st.tuples(scales, scales),
    st.tuples(scales, scales),
    st.sampled_from(["dense", "direct", "reduced"]),
)
def test_scaled_blocks_in_sweep_and_eigs(rows, columns, method):
    def results(rows, columns, method):
        a, f, output, _ = darcy(rows, columns, np.geomspace(0.1, 100, 25))
        result = bb.sweep(a, f, outputs={"p": [None, output]}, method=method)
        assert result.ok.all() and set(result.methods) == {method}
        a, _, _, mass = darcy(rows, columns, 1.0)
        return result.outputs["p"], bb.eigs(a, mass, 2, sigma=15).values

    for found, expected in zip(
        results(rows, columns, method), results((1, 1), (1, 1), "direct"), strict=True
    ):
        close(found, expected, 1e-7)


@given(st.floats(7, 14), st.sampled_from(["region", "robin"]), sweeps)
def test_a_huge_region_or_robin_term_hides_no_error(exponent, kind, method):
    """Either one holds u = 1 up to x = 1/2, or at x = 0."""
    V, w, large = bb.H1(halves(6), 4), np.geomspace(0.1, 30, 30), 10.0**exponent
    if kind == "region":
        K, f, bc, length = (
            bb.stiffness(V, {"west": large, "east": 1}),
            None,
            bb.Dirichlet(1, "left"),
            0.5,
        )
    else:
        K = bb.stiffness(V) + large * bb.mass(V, boundary="left")
        f, bc, length = large * bb.load(V, 1, boundary="left"), None, 1.0
    M, end = bb.mass(V), bb.load(V, 1, boundary="right")
    result = bb.sweep(K + 1j * w * M, f, bc, outputs={"end": end}, method=method)
    assert result.ok.all()
    assert result.outputs["end"] == pytest.approx(1 / np.cosh(length * np.sqrt(1j * w)), rel=1e-5)
    assert end(bb.solve(K + M, f, bc, method="cg")) == pytest.approx(1 / np.cosh(length), rel=1e-5)
    lowest = bb.eigs(K, M, 1, bc and bb.Dirichlet(on="left")).values
    assert lowest == pytest.approx((np.pi / 2 / length) ** 2, rel=1e-5)


@pytest.mark.parametrize("as_function", [False, True])
def test_an_output_far_below_the_solution_is_right(as_function):
    V = bb.H1(bb.rectangle(np.linspace(0, 1, 41), [0, 0.05, 0.1]), 5)
    decay, end = np.linspace(2, 45, 40), bb.load(V, 10, boundary="right")
    output = (lambda u: u(1.0, 0.05)) if as_function else end
    result = bb.sweep(
        bb.stiffness(V) + decay**2 * bb.mass(V), 0, bb.Dirichlet(1, "left"), outputs={"end": output}
    )
    assert result.ok.all() and {"reduced", "direct"} == set(result.methods)
    assert result.outputs["end"] == pytest.approx(1 / np.cosh(decay), rel=1e-4, abs=0)
    assert end(result[-2]) == pytest.approx(1 / np.cosh(decay[-2]), rel=1e-4, abs=0)


def test_an_output_that_symmetry_makes_zero_stays_reduced():
    V = bb.H1(bb.unit_square(8), 3)
    a = bb.stiffness(V) - np.linspace(1, 15, 30) * bb.mass(V)
    result = bb.sweep(a, bb.load(V, 1), WALL, outputs={"odd": bb.load(V, lambda x, y: x - 0.5)})
    assert set(result.methods) == {"reduced"} and abs(result.outputs["odd"]).max() < 1e-13


def test_a_floating_conductor_is_right_or_refused():
    mesh = bb.unit_square(8)
    V, island = (
        bb.H1(mesh, 2),
        abs(mesh.points[mesh.triangles].mean(axis=1) - 0.5).max(axis=1) < 0.25,
    )

    def potential(contrast):
        bc = [bb.Dirichlet(0, "left"), bb.Dirichlet(1, "right")]
        return bb.solve(bb.stiffness(V, np.where(island, contrast, 1)), 0, bc)(0.5, 0.5)

    assert potential(1e9) == pytest.approx(0.5, rel=1e-5)
    for contrast in 1e12, 1e13, 1e14, 1e16:
        try:
            assert potential(contrast) == pytest.approx(0.5, rel=1e-3)
        except bb.SolveError as error:
            assert "singular" in str(error)


def spoil(x):
    """What a caller or SciPy may do to a result."""
    if hasattr(x, "sort_indices"):
        x.sort_indices()
        x = x.data
    if x.flags.writeable:
        x[...] = 7


@given(st.permutations(range(9)), st.booleans())
def test_the_order_of_calls(order, smooth):
    def results(order):
        base = jiggled(3)
        V = bb.H1(base.moved(base.points * [2, 1]), 5, smoothness=int(smooth))
        K, M, f = bb.stiffness(V), bb.mass(V, lambda x, y: 1 + x), bb.load(V, 1)
        bc = [bb.Dirichlet(on="top"), bb.Periodic("left", "right", 0.3)]
        calls = [
            lambda: K.assemble(bc),
            lambda: V.null_space(bc),
            lambda: V.constraints(bc)[0],
            lambda: f.assemble(bc),
            lambda: M.blocks,
            lambda: bb.solve(K, f, bc).coefficients,
            lambda: bb.eigs(K, M, 2, bc).values,
            lambda: bb.sweep(K + np.arange(1, 4) * M, f, bc, outputs={"f": f}).outputs["f"],
            lambda: bb.solve(bb.mass(W := bb.H1(base, 2)), bb.load(W, 1)).coefficients,
        ]
        found = {}
        for i in order:
            value = calls[i]()
            found[i] = value.toarray() if hasattr(value, "toarray") else value.copy()
            spoil(value)
        return [found[i] for i in range(9)]

    for found, expected in zip(results([*order, *order]), results(range(9)), strict=True):
        close(found, expected, 1e-13)


def test_shared_arrays_cannot_be_changed():
    mesh = halves(2)
    for array in mesh.areas, mesh.regions["west"], mesh.boundaries["top"], mesh.points:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    sequence = bb.Complex.de_rham(mesh, 1)
    before = sequence.factors[0].toarray()
    spoil(sequence.factors[0])
    close(sequence.factors[0], before, 0)
    a = bb.mass(bb.H1(mesh, 1), lambda x, y: x, order=20) + 0
    spoil(a.blocks), spoil(a.broken())
    assert a.assemble().sum() == pytest.approx(0.5)


def test_functions_may_change_their_arguments():
    def shifted(x, y):
        x -= 0.5
        return x

    def bent(x, y):
        y += x * x
        return x, y

    V = bb.H1(bb.unit_square(3), 2, components=2)
    close(V.interpolate((shifted, lambda x, y: x)).integral(), [0, 0.5])
    mesh = V.mesh.mapped(bent, lambda x, y: ((1, 0), (2 * x, 1)))
    assert bb.H1(mesh, 2).interpolate(lambda x, y: y).integral() == pytest.approx(5 / 6)
    assert len(V.mesh.select_edges(lambda x, y: shifted(x, y) == 0.5)) == 3


def test_a_sweep_chooses_its_method_as_solve_does():
    V = bb.H1(jiggled(11), 3, smoothness=1)
    a, f = bb.stiffness(V) + np.array([1.0, 2.0]) * bb.mass(V), bb.load(V, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result, u = bb.sweep(a, f, WALL, outputs={"f": f}), bb.solve(a[1], f, WALL)
    assert set(result.methods) == {result[1].report.method, u.report.method} == {"augmented"}
    close(result.outputs["f"][1], f(u))
