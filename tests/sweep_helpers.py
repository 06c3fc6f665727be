"""Problems and interruptions that several tests of sweeps use."""

import os
import time

import numpy as np
import pytest

import bbgpu as bb
from helpers import halves

MESH = halves(4)


CENTRES = MESH.points[MESH.triangles].mean(axis=1)


SQUARE = bb.unit_square(4)


def cavity(n=5, samples=40, permittivity=1 + 0.01j):
    V = bb.HCurl(halves(n), 3)
    f = bb.load(V, lambda x, y: (y * y, x))
    return (
        bb.stiffness(V) - np.linspace(2, 9, samples) ** 2 * bb.mass(V, permittivity),
        f,
        bb.Dirichlet(),
    )


def stretched(width):
    V = bb.H1(SQUARE.moved(SQUARE.points * [width, 1]), 2)
    return (
        bb.stiffness(V),
        bb.load(V, 2),
        bb.Dirichlet(on=["left", "right"]),
        {"mean": bb.load(V, 1 / width)},
    )


def bent(mesh, t):
    x, y = mesh.points.T[:2]
    return mesh.points + np.multiply.outer(t, 0.1 * np.stack([x * y * y, y * np.sin(x)], axis=1))


class Stop:
    """An output that counts its calls, and presses Ctrl-C at one of them."""

    def __init__(self, at, function):
        self.at = at
        self.function = function
        self.calls = 0

    def __call__(self, u):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return self.function(u)


def interrupted(run, *arguments, **options):
    with pytest.raises(KeyboardInterrupt):
        run(*arguments, **options)
    return bb.load_sweep(options["checkpoint"])


def refused(path, run):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        run()
    assert path.read_bytes() == before


def slowly(u):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return u.norm()
