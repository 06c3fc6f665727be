"""The elimination tree of a multifrontal factorization, and the matrix that it factorizes."""

from typing import NamedTuple

import numpy as np

from .types import Array


class Nodes(NamedTuple):
    """A binary tree in postorder, so a node's second child stands just before it."""

    parents: np.ndarray  # -1 for the root
    first_children: np.ndarray  # -1 for a leaf
    depths: np.ndarray
    elements: np.ndarray  # leaf after leaf
    element_starts: np.ndarray


class Tree(NamedTuple):
    """An elimination tree.

    A node's front lists the unknowns that it eliminates, then those it keeps.
    """

    nodes: Nodes
    order: np.ndarray  # the unknowns as they are eliminated
    inner_starts: np.ndarray  # of each node, in `order`
    kept: np.ndarray  # node after node, each in the order of elimination
    kept_starts: np.ndarray
    slots: np.ndarray  # where each of `kept` stands in the parent's front
    places: np.ndarray  # (elements, k): where each local unknown stands in the leaf's, or -1


class ElementalMatrix(NamedTuple):
    """Element matrices on a tree's local unknowns, with the sample as their last axis.

    Element t is blocks[block_of[t]], or if that is -1, Σ_q factors[q, t] reference[q].
    """

    factors: Array  # (m, elements, samples)
    reference: np.ndarray  # (m, k, k), real
    blocks: Array  # (some elements, k, k, samples)
    block_of: np.ndarray
    symmetric: bool
    hermitian: bool

    @property
    def samples(self) -> int:
        return self.blocks.shape[3]
