"""Whether the epigraph form fits near any solution, from the signs that the program shows."""

import collections

from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.forms import Choice, Kink, Support
from jax_rpb.program.kinks.graph import ancestors
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.sets import Ball, Diamond, Interval


def _is_two_sided(kink: Kink) -> bool:
    """Whether it may fall as its argument rises."""
    if isinstance(kink, Choice):
        return callable(kink.sign)
    over = kink.over if isinstance(kink, Support) else None
    return isinstance(over, Interval | Diamond) or (isinstance(over, Ball) and not over.one_sided)


def _slopes(node: Node, place: int) -> set[int]:
    """Its signs by that input. An unknown weight counts as positive, but not a matrix."""
    if node.op in ("mul", "div") and (node.inputs[1 - place].number or 0) < 0:
        return {1 if (node.op, place) == ("div", 1) else -1}
    if node.op in operations.BILINEAR and node.op != "mul" and node.shape:
        return {-1, 1}
    return {-1 if (node.op, place) in (("neg", 0), ("sub", 1), ("div", 1)) else 1}


def _signs(steps: list[Node], roots: list[Node]) -> dict[Node, set[int]]:
    """With which each node reaches the loss or a constraint."""
    signs = collections.defaultdict[Node, set[int]](set, {root: {1} for root in roots})
    count = None
    while count != (count := sum(map(len, signs.values()))):  # a loop needs several passes
        for node in reversed(steps):
            for place, operand in enumerate(node.sources):
                signs[operand] |= {a * b for a in signs[node] for b in _slopes(node, place)}
    return signs


def always_fits(
    steps: list[Node], roots: list[Node], kinks: dict[Node, Kink], sums: set[Node]
) -> bool:
    """`steps` are in order, and `sums` are the kinks that are sums of the largest.

    A kink inside a concave one, or inside a norm, is held on one piece, though it may be active
    at the solution. And a concave sum of the largest has no least threshold.
    """
    signs = _signs(steps, roots)

    def fits(node: Node, kink: Kink) -> bool:
        assert isinstance(kink, Choice | Support)
        inner = kinks.keys() & ancestors(node.inputs)
        if inner and (_is_two_sided(kink) or any(len(signs[one]) > 1 for one in inner)):
            return False
        return not (inner or node in sums) or signs[node] == {kink.sign}

    return all(fits(*pair) for pair in kinks.items())
