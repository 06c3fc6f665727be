"""Batches, and what is made from them, under every kind of index."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import close

SQUARE = bb.unit_square(3)
SIZES = np.arange(1.0, 9.0)
ENDS = bb.Dirichlet(on=["left", "right"])
INDICES = [[5, 1, 1, -1], np.array([3]), SIZES % 3 == 0, slice(None, None, -3), range(2, 5), [2, 2]]


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_materials_take_any_index(xp, index):
    V = bb.H1(SQUARE, 2)
    f = bb.load(V, 1)
    kappa = bb.batch(V.backend.asarray(np.outer(SIZES, np.ones(SQUARE.n_triangles))))
    chosen = SIZES[index]
    for a in (
        (SIZES * bb.stiffness(V, kappa))[index],
        chosen * bb.stiffness(V, kappa[index]),
        chosen * bb.stiffness(V, kappa[index, 0]),
    ):
        close(bb.sweep(a, f, ENDS, outputs={"f": f}).outputs["f"], 1 / (12 * chosen**2))


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_shapes_take_any_index(index):
    meshes = SQUARE.moved(bb.batch(SQUARE.points * SIZES[:, None, None]))
    V = bb.H1(meshes, 2)
    f = bb.load(V, 1)[index]
    result = bb.sweep(bb.stiffness(V)[index], f, ENDS, outputs={"f": f})
    close(result.outputs["f"], SIZES[index] ** 4 / 12)
    assert result[-1].mesh is meshes[index][-1] is meshes[int(SIZES[index][-1]) - 1]


def test_one_sample_is_an_array_and_a_slice_is_no_copy():
    values = bb.batch(np.arange(12.0).reshape(4, 3))
    assert values[-1].tolist() == [9, 10, 11] and values[np.int64(1), 2] == 5
    assert np.shares_memory(values[::2].array, values.array) and values[..., 0].shape == (4,)


@pytest.mark.parametrize("index", [[], [[0]], [9], 8, np.ones(3, bool), [0.5], "a"], ids=str)
def test_a_bad_index_is_refused(index):
    for batch in bb.batch(SIZES), SIZES * bb.mass(bb.H1(SQUARE, 1)):
        with pytest.raises((IndexError, TypeError)):
            batch[index]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_source_that_is_not_finite_fails_alone(bad):
    strengths = np.where(SIZES == 3, bad, SIZES)
    V = bb.H1(SQUARE, 2, components=2)
    for given in (0, bb.batch(strengths)), bb.batch(np.c_[np.zeros(8), strengths]):
        f = bb.load(V, given, at=(0.5, 0.4))
        with pytest.warns(UserWarning, match="1 of 8"):
            result = bb.sweep(bb.stiffness(V), f, ENDS, outputs={"mean": bb.load(V, (1, 1))})
        close(result.outputs["mean"][result.ok], np.delete(SIZES, 2) / 8)


LINEAR = bb.H1(SQUARE, 1)
HUGE = np.broadcast_to(1.0, 10**10)
TOO_MANY = {
    "weights": lambda: HUGE * bb.mass(LINEAR),
    "a range": lambda: range(10**10) * bb.mass(LINEAR),
    "a batch": lambda: bb.batch(np.broadcast_to(1.0, (10**9, 18))),
    "phases": lambda: bb.Periodic("left", "right", HUGE).batch,
    "sigmas": lambda: bb.eigs(bb.stiffness(LINEAR), bb.mass(LINEAR), sigma=HUGE),
    "wavelengths": lambda: bb.waveguide_modes(SQUARE, 1, HUGE),
    "widths": lambda: bb.cross_section([("air", 1)], HUGE),
    "arguments": lambda: bb.sweep(print, range(10**9)),
    "a grid": lambda: bb.sweep(print, dict.fromkeys("abc", np.arange(1000))),
}


@pytest.mark.parametrize("case", TOO_MANY)
def test_too_many_samples_are_refused(case):
    with pytest.raises(ValueError, match="the limit is 10"):
        TOO_MANY[case]()
