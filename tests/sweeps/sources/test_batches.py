"""Batches of coefficients, meshes and boundary values, against a loop over ordinary problems."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bbgpu as bb
from helpers import close, halves, jiggled

WALL, SAMPLES = bb.Dirichlet(), 11
RANDOM = np.random.default_rng(0)
MESH = halves(3)
KAPPA = RANDOM.lognormal(size=(SAMPLES, 100))
TENSORS = np.eye(2) + 0.3 * RANDOM.random((SAMPLES, MESH.n_triangles, 2, 2))
WEIGHTS = np.linspace(1, 2, SAMPLES)


def kappa(mesh):
    return KAPPA[:, : mesh.n_triangles]


def wobbled(mesh):
    x = mesh.points
    return x * WEIGHTS[:, None, None] + 0.03 * np.sin(
        np.arange(SAMPLES)[:, None, None] + 3 * x[:, ::-1]
    )


class Loop:
    """Stands for a batch by one of its samples."""

    def __init__(self, sample):
        self.sample = sample

    def __call__(self, array, per_triangle=False):
        value = array[self.sample]
        return np.moveaxis(value, 0, -1) if per_triangle else value

    def weights(self, array):
        return array[self.sample]


class Whole:
    def __call__(self, array, per_triangle=False):
        return bb.batch(array)

    def weights(self, array):
        return array


def materials(of, mesh=MESH):
    V = bb.H1(mesh, 2)
    return bb.stiffness(V, of(kappa(mesh))) + bb.mass(V), bb.load(V, lambda *x: x[0]), WALL


def lossy(of):
    V = bb.HCurl(MESH, 2)
    media = {"west": of(kappa(MESH) + 0.1j), "east": of(WEIGHTS)}
    a = bb.stiffness(V) - of.weights(WEIGHTS) * bb.mass(V, media)
    return a, bb.load(V, (of(kappa(MESH)), 1j)), bb.Dirichlet((1, 2), "top")


def tensors(of, symmetric=False):
    V, tensor = bb.H1(MESH, 3), TENSORS + symmetric * TENSORS.mT
    a = bb.stiffness(V, of(tensor, True)) + bb.form(bb.grad(V), V, of(TENSORS[:, 0, 0]))
    robin = bb.mass(V, of(kappa(MESH)), boundary="right")
    return a + robin, bb.load(bb.grad(V), of(TENSORS[:, :, 0], True)), None


def bloch(of):
    a, f, _ = materials(of)
    return a, f, [bb.Periodic("left", "right", 0.7), bb.Periodic("bottom", "top", 0.2)]


def phases(of):
    a, f, _ = materials(of)
    return a, f, bb.Periodic("left", "right", of.weights(WEIGHTS))


def plate(of, mesh=MESH):
    V = bb.H1(mesh, 5, smoothness=1)
    return bb.mass(bb.hess(V), of(kappa(MESH))), bb.load(V, 1), bb.Clamped(lambda x, y: x, (1, 0))


def mean(of):
    V = bb.H1(jiggled(5), 2)
    V = V.constrained(bb.load(V, 1), 2)
    return bb.stiffness(V, of(kappa(V.mesh))), bb.load(V, lambda x, y: x), None


def darcy(of, mesh=MESH):
    S, Q = bb.HDiv(mesh, 1, trimmed=True), bb.L2(mesh, 1)
    b, inflow = bb.form(bb.div(S), Q), bb.Dirichlet(of(kappa(MESH)), "left")
    return [[bb.mass(S, of(kappa(MESH))), b.T], [b, None]], [None, bb.load(Q, 1)], [inflow, None]


def stokes(of):
    V, P = bb.H1(MESH, 2, components=2), bb.H1(MESH, 1)
    b = bb.form(bb.div(V), P.constrained(bb.load(P, 1)))
    lid = [bb.Dirichlet((of(WEIGHTS), 0), "top"), bb.Dirichlet(on=["left", "right", "bottom"])]
    a = [[bb.stiffness(V, of(kappa(MESH))), b.T], [b, None]]
    return a, [bb.load(V, lambda x, y: (0, x)), None], [lid, None]


def loads(of):
    V = bb.H1(MESH, 2)
    return bb.stiffness(V), bb.load(V, of(kappa(MESH))), bb.Dirichlet(of(WEIGHTS), "left")


def shapes(of, family=bb.HCurl):
    V = family(MESH.moved(of(wobbled(MESH))), 2)
    a = bb.stiffness(V, {"west": 2, "east": lambda x, y: 1 + x}) + bb.mass(V, of(kappa(MESH)))
    f = bb.load(V, lambda x, y: (y, x * x)) + bb.load(V, 1, boundary="right")
    return a + 1j * bb.mass(V, boundary="top"), f, bb.Dirichlet(lambda x, y: (x, y), "left")


def surfaces(of):
    flat = bb.Mesh(bb.sphere(1).points, bb.sphere(1).triangles)
    mesh = flat.moved(of(wobbled(flat)))
    V = bb.H1(mesh, 2, components=3)
    return bb.stiffness(V) + bb.mass(V), bb.load(V, bb.normal(mesh)), None


PROBLEMS = {
    **{f.__name__: f for f in (materials, lossy, tensors, bloch, plate, mean, darcy, stokes)},
    **{f.__name__: f for f in (loads, shapes, surfaces)},
    "symmetric tensors": lambda of: tensors(of, symmetric=True),
    "on a sphere": lambda of: materials(of, bb.sphere(2)),
    "shapes in HDiv": lambda of: shapes(of, bb.HDiv),
    "Darcy on shapes": lambda of: darcy(of, MESH.moved(of(wobbled(MESH)))),
}
ALONE = {
    "phases": phases,
    "plates of many shapes": lambda of: plate(
        of, MESH.moved(of(MESH.points * WEIGHTS[:, None, None]))
    ),
}


def listed(x):
    return x if isinstance(x, list | tuple) else [x]


def check(problem):
    a, f, bc = problem(Whole())
    outputs = {"f": f, "norm": lambda u: listed(u)[0].norm()}
    result = bb.sweep(a, f, bc, outputs=outputs)
    assert result.ok.all() and result.residuals.max() < 1e-9
    for i in 0, 5, SAMPLES - 1:
        a, f, bc = problem(Loop(i))
        u = listed(bb.solve(a, f, bc))
        expected = sum(x(v) for x, v in zip(listed(f), u, strict=True) if x is not None)
        close(
            [result.outputs["f"][i], result.outputs["norm"][i] / u[0].norm()], [expected, 1], 1e-9
        )
    return result, u


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_batch_equals_a_loop(path, alone, name):
    result, expected = check(PROBLEMS[name])
    assert not alone and not result.fallbacks
    kept = bb.sweep(*PROBLEMS[name](Whole()))
    for found in result[-1], kept[-1]:
        close(listed(found)[0].coefficients, expected[0].coefficients, 1e-8)
        close(listed(found)[0].mesh.points, expected[0].mesh.points, 0)


@pytest.mark.parametrize("name", ALONE)
def test_samples_with_rows_of_their_own(alone, name):
    check(ALONE[name])
    assert alone == ([] if name == "phases" else list(range(SAMPLES)))


@pytest.mark.parametrize("name", ["lossy", "darcy", "bloch", "shapes"])
def test_batches_on_each_backend(xp, alone, name):
    check(PROBLEMS[name])
    assert not alone


def test_a_curved_mesh_follows_affine_maps_exactly(path):
    sphere = bb.sphere(2)
    turns = np.linalg.qr(RANDOM.normal(size=(SAMPLES, 3, 3))).Q
    turns *= np.linalg.det(turns)[:, None, None]
    meshes = sphere.moved(bb.batch(WEIGHTS[:, None, None] * sphere.points @ turns + 3))
    V = bb.H1(meshes, 1)
    result = bb.sweep(bb.mass(V), bb.load(V, 1), outputs={"area": bb.load(V, 1)})
    close(result.outputs["area"], 4 * np.pi * WEIGHTS**2, 1e-9)
    assert meshes[3].refined().area == pytest.approx(4 * np.pi * WEIGHTS[3] ** 2, rel=1e-9)


def test_bad_samples_fail_alone(path):
    points, values, uniform = wobbled(MESH), kappa(MESH).copy(), WEIGHTS.copy()
    points[0, 5], points[3, 5], points[9] = np.nan, [5, 5], points[9] * [-1, 1]
    values[4, 7], values[6], uniform[8] = np.nan, 0, np.inf
    V = bb.H1(MESH.moved(bb.batch(points)), 2)
    f = bb.load(V, bb.batch(uniform))
    with pytest.warns(UserWarning, match="5 of 11 samples failed"):
        result = bb.sweep(bb.stiffness(V, bb.batch(values)), f, WALL, outputs={"f": f})
    causes = {0: "point 5 is not finite", 3: "overlap", 4: "triangle 7", 6: "singular", 8: "finite"}
    assert sorted(result.reasons) == np.flatnonzero(~result.ok).tolist() == sorted(causes)
    assert all(cause in result.reasons[i] for i, cause in causes.items())
    for i in 1, 9:  # a mirrored mesh is a mesh
        W = bb.H1(MESH.moved(points[i]), 2)
        g = bb.load(W, uniform[i])
        close(result.outputs["f"][i], g(bb.solve(bb.stiffness(W, values[i]), g, WALL)))


def test_a_sample_whose_pivots_fail_goes_down_the_chain(path):
    V = bb.H1(jiggled(3), 3)
    K, M, f = bb.stiffness(V), bb.mass(V), bb.load(V, lambda x, y: x)
    shifts = np.linspace(1, 9, 9)
    shifts[4] = K.blocks[0, -1, -1] / M.blocks[0, -1, -1]
    result = bb.sweep(K - shifts * M, f, WALL, method="direct")
    assert [u.report.solver == "multifrontal" for u in result] == [i != 4 for i in range(9)]
    close(
        result[4].coefficients,
        bb.solve(K - shifts[4] * M, f, WALL, method="saddle").coefficients,
        1e-9,
    )


def test_forms_and_loads_of_a_batch_index_slice_and_apply():
    a, f, _ = tensors(Whole())
    one, g, _ = tensors(Loop(7))
    u = one.trial.interpolate(lambda x, y: x * y)
    assert (a.batch, f.batch, a[1::2].batch) == (SAMPLES, SAMPLES, 5)
    close(a[1::2][3].assemble(), one.assemble())
    close(a.T[-4].assemble(), one.T.assemble())
    close([a(u, u)[7], f(u)[7]], [one(u, u), g(u)])
    a, f, bc = shapes(Whole())
    close(a[1::2].T[3].assemble(), shapes(Loop(7))[0].T.assemble())
    result = bb.sweep(a[1::2], f[1::2], bc, outputs={"f": f[1::2]})
    close(f[7](result[3]), result.outputs["f"][3])


def test_a_batch_of_weights_is_still_reduced():
    V, values = bb.H1(halves(8), 3), np.linspace(1, 9, 40)
    a = bb.stiffness(V, {"west": bb.batch(values), "east": 1})
    assert set(bb.sweep(a, bb.load(V, 1), WALL).methods) == {"reduced"}


def test_eigenvalues_of_many_shapes_and_materials():
    V = bb.H1(MESH.moved(bb.batch(MESH.points * WEIGHTS[:3, None, None])), 5)
    modes = bb.eigs(
        bb.stiffness(V), bb.mass(V, bb.batch(np.full((3, MESH.n_triangles), 2))), 1, WALL
    )
    close(modes.values[:, 0], np.pi**2 / WEIGHTS[:3] ** 2, 1e-7)
    assert modes[2, 0].mesh.area == pytest.approx(WEIGHTS[2] ** 2)


def test_checkpoints_and_executors(tmp_path):
    a, f, bc = darcy(Whole(), MESH.moved(bb.batch(wobbled(MESH))))
    expected = bb.sweep(a, f, bc, outputs={"f": f}, checkpoint=tmp_path / "c").outputs["f"]
    a, f, bc = pickle.loads(pickle.dumps((a, f, bc)))
    with ThreadPoolExecutor(2) as pool:
        close(bb.sweep(a, f, bc, outputs={"f": f}, executor=pool).outputs["f"], expected)
    close(bb.sweep(a, f, bc, outputs={"f": f}, checkpoint=tmp_path / "c").outputs["f"], expected, 0)
    for array in a[0][0].trial.mesh.shapes.points.array, bc[0].value.array:
        old, array[6, 3] = array[6, 3].copy(), array[6, 3] * (1 + 1e-9)
        with pytest.raises(ValueError, match="another problem"):
            bb.sweep(a, f, bc, outputs={"f": f}, checkpoint=tmp_path / "c")
        array[6, 3] = old


def test_memory_does_not_grow_with_the_samples(path, tmp_path):
    V, peaks = bb.H1(bb.unit_square(16), 2), []
    stored = np.lib.format.open_memmap(tmp_path / "k.npy", "w+", np.float32, (1024, 512))
    stored[...] = RANDOM.lognormal(size=stored.shape)
    f = bb.load(V, 1)
    for n in 128, 128, 1024:
        tracemalloc.start()
        assert bb.sweep(bb.stiffness(V, bb.batch(stored[:n])), f, WALL, outputs={"f": f}).ok.all()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2.5 * peaks[1]


SHAPES = MESH.moved(bb.batch(wobbled(MESH)))
V = bb.H1(MESH, 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: bb.batch(3.0), "first axis"),
        (lambda: bb.mass(V, bb.batch(kappa(MESH).T)), r"\(18, 11\).*\(18,\) or \(18, 18\)"),
        (lambda: bb.stiffness(V, bb.batch(np.ones((5, 2, 2, 18)))), r"\(5, 18, 2, 2\)"),
        (lambda: MESH.moved(bb.batch(np.ones((5, 2, 16)))), r"\(samples, 16, 2\)"),
        (lambda: MESH.moved(bb.batch(np.zeros((5, 16, 2)))), "no sample.*degenerate"),
        (lambda: bb.mass(bb.H1(SHAPES, 1), bb.batch([1, 2])), "different lengths: 2 and 11"),
        (lambda: bb.mass(V, bb.batch(kappa(MESH))).assemble(), "batch of 11"),
        (lambda: SHAPES.area, "index it"),
        (lambda: bb.mass(bb.H1(SHAPES, 1), region=lambda x, y: x < 0.6), "name the part"),
        (lambda: bb.sweep(*materials(Whole()), method="dense"), "only by the weights"),
    ],
)
def test_bad_batches_name_the_cause(attempt, message):
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        attempt()
