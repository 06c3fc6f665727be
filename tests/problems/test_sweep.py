import numpy as np
import pytest

import bbgpu as bb
from bbgpu.spaces import Constraints
from helpers import close, halves, jiggled, shared
from sweep_helpers import cavity, stretched

WALL = bb.Dirichlet()


def one_by_one(a, f, bc, samples):
    return [bb.solve(a[i], f[i] if f.batch else f, bc) for i in samples]


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
@pytest.mark.parametrize(
    "permittivity",
    [1.0, 1 + 0.01j, {"west": 1, "east": 4 + 1j}],
    ids=["lossless", "lossy", "regions"],
)
def test_a_sweep_equals_a_loop(xp, method, permittivity, alone):
    a, f, bc = cavity(2 if method == "dense" else 4, 30, permittivity)
    result = bb.sweep(a, f, bc, outputs={"f": f, "norm": lambda u: u.norm()}, method=method)
    assert len(result) == 30 and result.ok.all() and set(result.methods) == {method}
    assert alone == []
    solutions = one_by_one(a, f, bc, [0, 13, 29])
    close(result.outputs["f"][[0, 13, 29]], [f(u) for u in solutions], 1e-8)
    close(result.outputs["norm"][[0, 13, 29]], [u.norm() for u in solutions], 1e-6)
    close(result[-1].coefficients, solutions[2].coefficients, 1e-6)
    assert np.iscomplexobj(result.outputs["f"]) == (permittivity != 1.0)


def test_reduced_residuals_are_the_true_ones():
    a, f, bc = cavity(8, 200)
    result, Z = bb.sweep(a, f, bc, rtol=1e-5), f.space.null_space(bc)
    assert set(result.methods) == {"reduced"} and result.residuals.max() <= 1e-5
    for i in np.argsort(result.residuals)[-3:]:
        true = np.linalg.norm(Z.T @ (f - a[i](result[i])).broken()) / np.linalg.norm(
            Z.T @ f.broken()
        )
        assert result.residuals[i] == pytest.approx(true, rel=1e-4, abs=0)


@pytest.mark.parametrize("smoothness", [0, 1])
def test_many_parameters_loads_and_data(xp, smoothness):
    V = bb.H1(halves(4), 5, smoothness=smoothness)
    p = np.random.default_rng(0).uniform(1, 4, (4, 30))
    a = (
        p[0] * bb.stiffness(V, region="west")
        + bb.stiffness(V, region="east")
        + p[1] * bb.form(bb.grad(V), V, (1, 0))
    )
    f = p[2] * bb.load(V, 1) + p[3] * bb.load(V, lambda x, y: 1j * x)
    bc = [bb.Dirichlet(lambda x, y: y, "left"), bb.Dirichlet(2, "right")]
    result = bb.sweep(a, f, bc, outputs={"f": f}, method="reduced")
    assert set(result.methods) == {"reduced"}
    close(
        result.outputs["f"][:3],
        [f[i](u) for i, u in enumerate(one_by_one(a, f, bc, range(3)))],
        1e-8,
    )


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
def test_mixed_bloch_and_bordered_families(method):
    mesh, c = jiggled(5), np.linspace(1, 3, 25)
    S, Q = bb.HDiv(mesh, 1), bb.L2(mesh, 0)
    Q = Q.constrained(bb.load(Q, 1), 2)
    b, g = bb.form(bb.div(S), Q), bb.load(Q, lambda x, y: x - 0.5)
    bc = [[bb.Periodic("left", "right"), bb.Dirichlet(on=["top", "bottom"])], None]
    result = bb.sweep(
        [[c * bb.mass(S), b.T], [b, None]], [None, g], bc, outputs={"g": [None, g]}, method=method
    )
    assert result.outputs["g"][-1] == pytest.approx(
        g(bb.solve([[3 * bb.mass(S), b.T], [b, None]], [None, g], bc)[1])
    )
    a, f, bloch = (
        bb.stiffness(S) - c * bb.mass(S),
        bb.load(S, (1, 1j)),
        bb.Periodic("left", "right", 0.6),
    )
    result = bb.sweep(a, f, bloch, outputs={"f": f}, method=method)
    assert result.outputs["f"][3] == pytest.approx(f(bb.solve(a[3], f, bloch)))


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
def test_a_singular_sample_is_marked_and_the_rest_go_on(method):
    V = bb.H1(jiggled(4), 3)
    K, M, f = bb.stiffness(V), bb.mass(V), bb.load(V, lambda x, y: x - 0.5)
    shifts = np.linspace(0, 30, 31)
    shifts[10] = bb.eigs(K, M, 2).values[1]
    with pytest.warns(UserWarning, match="2 of 31 samples failed"):
        result = bb.sweep(K - shifts * M, f, outputs={"f": f}, method=method)
    assert (
        np.flatnonzero(~result.ok).tolist()
        == np.flatnonzero(np.isnan(result.outputs["f"])).tolist()
        == [0, 10]
    )
    assert "singular" in result.reasons[10]
    with pytest.raises(bb.SolveError, match="sample 0"):
        result[0]
    with pytest.raises(bb.SolveError, match="no sample"):
        bb.sweep((1 + shifts) * K, f, method=method)


def test_against_ngsolve_on_a_gmsh_file():
    ng = pytest.importorskip("ngsolve")
    from bench.rivals import ngsolve_mesh

    mesh = bb.read_mesh(shared("meshes/skfem_oriented_squares.msh"))
    V, k = bb.HCurl(mesh, 3), np.linspace(2, 12, 100)
    f = bb.load(V, lambda x, y: (y * y, x * y))
    M = bb.mass(V, {"background": 1.0, "poly_box": 4 + 0.1j})
    theirs = ngsolve_mesh(mesh)
    W, weight = (
        ng.HCurl(theirs, order=3, dirichlet="wall", complex=True),
        ng.GridFunction(ng.L2(theirs, complex=True)),
    )
    weight.vec.FV().NumPy()[:] = np.where(
        np.isin(np.arange(266), mesh.regions["poly_box"]), 4 + 0.1j, 1
    )
    (u, v), expected = W.TnT(), []
    load = ng.LinearForm(ng.CF((ng.y**2, ng.x * ng.y)) * v * ng.dx(bonus_intorder=2)).Assemble()
    for value in k[::11]:
        a = ng.BilinearForm(
            (ng.curl(u) * ng.curl(v) - value**2 * weight * u * v) * ng.dx
        ).Assemble()
        solution = (a.mat.Inverse(W.FreeDofs(), inverse="umfpack") * load.vec).Evaluate()
        expected.append(load.vec.FV().NumPy() @ solution.FV().NumPy())
    for method in "direct", "reduced":
        found = bb.sweep(
            bb.stiffness(V) - k**2 * M, f, WALL, outputs={"f": f}, method=method
        ).outputs["f"]
        assert found[::11] == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_geometry_sweep_shares_its_structure(xp):
    widths = np.linspace(1, 2, 5)
    result = bb.sweep(stretched, widths, outputs={"middle": lambda u: u(0.5, 0.5)})
    close(result.outputs["mean"], widths**2 / 6)
    close(result.outputs["middle"], (widths - 0.5) / 2)
    first, last = (
        Constraints(u.space, bb.Dirichlet()).null_space() for u in (result[0], result[4])
    )
    assert first is last
