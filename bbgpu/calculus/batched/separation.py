"""Batched expressions as sums of a few ordinary expressions, each times numbers from batches.

Such a sum is integrated once for all samples, and a sweep over it can be reduced.
"""

import operator
from collections.abc import Callable
from typing import TypeAlias

from bbgpu.core.batch import Batch, Formula

from .. import graph, rules
from ..coefficients import Composite, Constant, Evaluable
from ..expressions import Arithmetic, Expression
from .leaves import BatchValues

MOST_TERMS = 24

Product: TypeAlias = tuple[Batch | None, Evaluable]
"""Scalars for each sample, and perhaps for each triangle, or None for one; times a coefficient."""
Terms: TypeAlias = list[Product] | None


def separated(value: Evaluable) -> Terms:
    """Write a batched coefficient as a sum of products, or return None if it is no short one."""
    terms = graph.folded(value, _of_leaf, _of_composite)
    if terms is None or any(isinstance(x, Formula) for x, _ in terms):
        return None
    if not isinstance(value, Expression):
        return terms
    # A leaf, such as a function, gets the mesh that it had within the expression.
    return [
        (a, x if isinstance(x, Constant | Arithmetic) else value.product(x, Constant(1)))
        for a, x in terms
    ]


def _of_leaf(leaf: Evaluable) -> Terms:
    if not leaf.batch:
        return [(None, leaf)]
    if isinstance(leaf, BatchValues) and not leaf.shape:
        return [(leaf.numbers, Constant(1))]
    multiples = leaf.multiples()
    return None if multiples is None else list(multiples)


def _scalars(function: Callable, a: Batch | None, b: Batch | None) -> Batch | None:
    return a if b is None else function(1 if a is None else a, b)


def _of_composite(node: Composite, parts: list[Terms]) -> Terms:
    """Distribute a sum, a product, a quotient, a small power or a linear map over the terms."""
    if not node.batch:
        return [(None, node)]
    known = [x for x in parts if x is not None]
    if not isinstance(node, Expression) or len(known) < len(parts):
        return None
    terms: Terms = None
    first = known[0]
    last = known[-1]
    if node.rule is rules.same:
        terms = first
    elif node.kind == "linear":
        terms = [(scalars, node.rebuilt([x])) for scalars, x in first]
    elif node.kind in ("sum", "difference") and not node.broadcasts():
        negated = [(scalars, node.product(x, Constant(-1))) for scalars, x in last]
        terms = first + (last if node.kind == "sum" else negated)
    elif node.kind == "product" or (node.kind == "quotient" and len(last) == 1):
        function = operator.mul if node.kind == "product" else operator.truediv
        terms = [
            (_scalars(function, a, b), node.rebuilt([x, y])) for a, x in first for b, y in last
        ]
    elif node.kind == "square":
        terms = [
            (_scalars(operator.mul, a, b), node.product(x, y)) for a, x in first for b, y in first
        ]
    return terms if terms and len(terms) <= MOST_TERMS else None
