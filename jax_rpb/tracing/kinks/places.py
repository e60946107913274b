"""Follow an entry of an array back through broadcasts and sums, by giving the axes labels."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_rpb.tracing.kinks.nodes import CASTS, Node

# One for each axis. An axis of length 1 has none, so that such axes may come and go.
Labels = tuple[int | None, ...]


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


def arranged(value: Array, labels: Labels, rank: int) -> Array:
    """With labels below `rank` as the last axes, in place, and any others merged into a first."""
    named = [label for label in labels if label is not None]
    lengths = dict(zip(labels, jnp.shape(value), strict=True))
    order = sorted(range(len(named)), key=lambda axis: (named[axis] < rank, named[axis]))
    value = jnp.reshape(value, [lengths[label] for label in named]).transpose(order)
    return value.reshape(-1, *(lengths.get(label, 1) for label in range(rank)))
