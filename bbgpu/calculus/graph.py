"""Walks over the parts of an expression. They use no recursion, as a loop may nest thousands."""

from collections import Counter
from collections.abc import Callable
from operator import attrgetter
from typing import TypeAlias, TypeVar

from .coefficients import Composite, Evaluable

Value = TypeVar("Value")

Record: TypeAlias = Evaluable | tuple[type, dict[str, object], list[int]]
"""A leaf; or a composite's class, its attributes, and the positions of its parts' records."""


def _parts(node: Evaluable) -> list[Evaluable]:
    return node.parts if isinstance(node, Composite) else []


def _postorder(root: Evaluable) -> list[Evaluable]:
    """List each node once, after its parts.

    The deepest part goes first, so that few results wait.
    """
    order = []
    seen = set()
    stack = [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack += [(part, False) for part in sorted(_parts(node), key=attrgetter("depth"))]
    return order


def leaves(root: Evaluable) -> list[Evaluable]:
    return [node for node in _postorder(root) if not isinstance(node, Composite)]


def folded(
    root: Evaluable,
    of_leaf: Callable[[Evaluable], Value],
    of_composite: Callable[[Composite, list[Value]], Value],
) -> Value:
    """Compute a value for each node from those of its parts, and drop it after its last use."""
    nodes = _postorder(root)
    uses = Counter(id(part) for node in nodes for part in _parts(node))
    values: dict[int, Value] = {}
    for node in nodes:
        if not isinstance(node, Composite):
            values[id(node)] = of_leaf(node)
            continue
        values[id(node)] = of_composite(node, [values[id(part)] for part in node.parts])
        for part in node.parts:
            uses[id(part)] -= 1
            if not uses[id(part)]:
                del values[id(part)]
    return values[id(root)]


def flattened(root: Evaluable) -> list[Record]:
    """Describe all nodes in a flat list, which pickle can take."""
    records: list[Record] = []

    def position(record: Record) -> int:
        records.append(record)
        return len(records) - 1

    folded(root, position, lambda x, parts: position((type(x), vars(x) | {"parts": []}, parts)))
    return records


def unflattened(records: list[Record]) -> Evaluable:
    nodes: list[Evaluable] = []
    for record in records:
        if isinstance(record, Evaluable):
            nodes.append(record)
        else:
            kind, state, parts = record
            nodes.append(object.__new__(kind))
            vars(nodes[-1]).update(state, parts=[nodes[i] for i in parts])
    return nodes[-1]
