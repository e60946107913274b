"""Sums of the largest or smallest entries, eigenvalues or singular values."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks.forms import Support
from jax_rpb.program.kinks.nodes import Node, uncast
from jax_rpb.program.kinks.sets import Diamond, Eigenvalues, Simplex, SingularValues


class _Run(NamedTuple):
    """Along `axis`, the ordered values that `whole` gives, at `ranks`. The greatest has rank 0."""

    whole: Node
    axis: int
    ranks: range
    length: int
    negated: bool = False


def _ordered(node: Node) -> _Run | None:
    if node.op != "part" or not node.is_real:
        return None
    whole, last = node.inputs[0], len(node.shape) - 1
    if whole.op not in ("sort", "top_k", "eigh", "svd") or len(whole.inputs) != 1:
        return None
    operand = whole.inputs[0]
    if whole.op in ("sort", "top_k"):
        axis = whole.params.get("dimension", whole.params.get("axis", last))
        ranks = range(node.shape[axis])
        return _Run(whole, axis, ranks[:: -1 if whole.op == "sort" else 1], operand.shape[axis])
    is_spectrum = len(node.shape) < len(operand.shape) and not whole.params["subset_by_index"]
    if not (is_spectrum and operand.is_real):
        return None
    ranks = range(node.shape[last])
    return _Run(whole, last, ranks[:: -1 if whole.op == "eigh" else 1], len(ranks))


def _run(node: Node) -> _Run | None:
    steps = []
    while (node := uncast(node)).op in ("slice", "rev", "neg"):
        steps.append(node)
        node = node.inputs[0]
    if (run := _ordered(node)) is None:
        return None
    for step in steps[::-1]:
        axis, params = run.axis, step.params
        if step.op == "neg":
            run = run._replace(negated=not run.negated)
        elif step.op == "rev":
            if tuple(params["dimensions"]) != (axis,):
                return None
            run = run._replace(ranks=run.ranks[::-1])
        else:
            if any(n != node.shape[a] for a, n in enumerate(step.shape) if a != axis):
                return None
            stride = params["strides"][axis] if params["strides"] else 1
            chosen = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
            run = run._replace(ranks=run.ranks[chosen])
    return run


def of_entries(operand: Node, axes: tuple[int, ...], sign: int, count: int = 1) -> Support:
    """The sum of the `count` largest entries, or smallest if `sign` is negative."""
    inner = uncast(operand)
    if sign > 0 and inner.op == "abs" and inner.inputs[0].is_real and not inner.inputs[0].sign:
        return Support(inner.inputs, operand.shape, Diamond(axes, count))
    return Support((operand,), operand.shape, Simplex(axes, count), sign=sign)


def _kink(run: _Run, summed: tuple[int, ...]) -> Support | None:
    count, (operand,), op = len(run.ranks), run.whole.inputs, run.whole.op
    sign = 1 if 0 in run.ranks else -1
    at_an_end = sorted(run.ranks) == list(range(run.length)[::sign][:count][::sign])
    if not (count and at_an_end) or (count == run.length and op != "svd"):
        return None
    matrix, flip = (run.axis, run.axis + 1), -1 if run.negated else 1

    def symmetric(a: Array) -> Array:  # `eigh` reads one triangle
        a = a if run.whole.params["lower"] else a.mT
        return jnp.tril(a) + jnp.tril(a, -1).mT

    if op == "eigh":
        kink = Support((operand,), operand.shape, Eigenvalues(matrix, count), symmetric, sign)
    elif op != "svd":
        kink = of_entries(operand, (run.axis,), sign, count)
    elif sign > 0:
        kink = Support((operand,), operand.shape, SingularValues(matrix, count))
    else:  # the least singular value is neither convex nor concave
        return None
    rest = tuple(axis for axis in summed if axis != run.axis)
    return replace(kink, z=lambda a: flip * kink.z(a), sign=flip * kink.sign, summed=rest)


def of_sorted(node: Node) -> Support | None:
    """A sum, an extreme or a single one of some ordered values."""
    axes = tuple(node.params.get("axes", ()))
    if (run := _run(node if node.op in ("slice", "part") else node.inputs[0])) is None:
        return None
    if node.op == "reduce_sum":
        return _kink(run, axes) if run.axis in axes else None
    if node.op in ("slice", "part"):
        return _kink(run, ()) if len(run.ranks) == 1 else None
    if axes != (run.axis,):
        return None
    rank = (min if (node.op == "reduce_max") != run.negated else max)(run.ranks)
    return _kink(run._replace(ranks=range(rank, rank + 1)), ())
