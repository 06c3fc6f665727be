"""Random, long and deep expressions, against NumPy at points."""

import copy
import pickle

import numpy as np

import bbgpu as bb
from helpers import close, jiggled

X, Y = np.random.default_rng(0).random((2, 7))
MATRIX = np.array([[2.0, -1.0], [0.5, 3.0]])


def test_a_long_history(xp):
    u = bb.H1(jiggled(2), 1).interpolate(lambda x, y: x)
    left = right = u * u
    for _ in range(1200):
        left = 0.999 * left + 0.001
        right = 0.001 * u + right
    close(left.integral(), 1 - 0.999**1200 * 2 / 3)
    close(right.to("numpy").integral(), 1 / 3 + 0.6)


def test_a_deep_expression_shares_its_parts_and_can_be_pickled():
    u = bb.H1(jiggled(2), 1).interpolate(lambda x, y: x)
    w = u * (1, 0)
    for _ in range(601):  # a quarter turn, which as a tree would double each time
        w = (u * 0 + 1) * (-w[1], w[0])
    for same in w, pickle.loads(pickle.dumps(w)), copy.deepcopy(w):
        close(same.integral(), np.array([0, 0.5]))
