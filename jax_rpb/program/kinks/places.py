"""Trace an entry of an array back through broadcasts and sums, by giving the axes labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jax_rpb.program.kinks.nodes import CASTS, Node

# One for each axis. An axis of length 1 has none, so that such axes may come and go.
Labels = tuple[int | None, ...]


class Factor(NamedTuple):
    """A power of an entry of a node."""

    node: Node
    labels: Labels
    power: float = 1


def own_labels(node: Node) -> Labels:
    return tuple(None if length == 1 else axis for axis, length in enumerate(node.shape))


def of_operand(operand: Node, labels: Labels) -> Labels:
    """For an operand of an elementwise operation whose result has `labels`."""
    aligned = labels[len(labels) - len(operand.shape) :]
    return tuple(None if n == 1 else a for n, a in zip(operand.shape, aligned, strict=True))


def _kind(node: Node) -> Any:
    return "f" if node.is_real else "c" if node.is_inexact else node.aval.dtype


def before_move(node: Node, labels: Labels) -> Labels | None:
    """For the operand of a cast, a broadcast, or a change to the axes of length 1."""
    if node.op == "broadcast_in_dim":
        kept = tuple(labels[axis] for axis in node.params["broadcast_dimensions"])
        return of_operand(node.inputs[0], kept)
    if node.op == "squeeze" or (node.op == "reshape" and node.params["dimensions"] is None):
        old = node.inputs[0].shape
        if [n for n in node.shape if n != 1] == [n for n in old if n != 1]:
            rest = (label for label in labels if label is not None)
            return tuple(None if n == 1 else next(rest) for n in old)
    return labels if node.op in CASTS and _kind(node) == _kind(node.inputs[0]) else None


def source(node: Node, labels: Labels) -> tuple[Node, Labels]:
    """Where the entries come from, before any such moves."""
    while (earlier := before_move(node, labels)) is not None:
        node, labels = node.inputs[0], earlier
    return node, labels


def before_sum(operand: Node, axes: tuple[int, ...], labels: Labels, first: int) -> Labels:
    """For the operand of a reduction. The reduced axes get new labels, from `first` up."""
    rest = iter(labels)
    found = tuple(first + a if a in axes else next(rest) for a in range(len(operand.shape)))
    return of_operand(operand, found)


def arranged(value: Array, labels: Labels, order: Sequence[int]) -> Array:
    """With one axis for each label in `order`, of length 1 where it has no such label."""
    lengths = dict(zip(labels, value.shape, strict=True))
    named = [label for label in labels if label is not None]
    value = value.reshape([lengths[label] for label in named])
    value = value.transpose([named.index(label) for label in order if label in named])
    return value.reshape([lengths.get(label, 1) for label in order])
