"""Why something that may be nonsmooth was not read, and how to write it so that it is."""

import enum
from collections.abc import Callable
from typing import TypeVar

from jax_rpb.program import jaxprs
from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.nodes import Node

T = TypeVar("T")


class Obstacle(enum.Enum):
    JUMP = (
        "it may jump: no branches were found that meet where it switches. Write it with maximum, "
        "minimum or abs, or use optax.huber_loss"
    )
    SWITCHED = "it lies in or under something that may jump. Mend that first"
    DOMAIN = (
        "it is under a root, a logarithm or a denominator, which needs its true sign. Give it a "
        "variable of its own, with a bound and a constraint"
    )
    ROOT = (
        "a root is a kink at 0, and this one is of no sum of squares. Write it as jnp.linalg.norm, "
        "or add a positive constant under it"
    )
    STOPPED = "stop_gradient hides its slopes. Remove that, or compute the value before the solve"
    CALLBACK = (
        "it is in or feeds an operation that calls back into Python, which must run only once. "
        "Apply kinks to that one's result, or write it in JAX"
    )
    WHILE = "it is in a while_loop. Use lax.scan, or lax.fori_loop with fixed limits"
    COND = (
        "it is in a cond whose choice depends on x, and which may jump. Use maximum or minimum of "
        "the branches"
    )
    RULE = "it is in a function with a custom derivative rule. Move it out, or drop the rule"
    ORDER = (
        "only a sum of the largest or the smallest of some sorted values is convex or concave. Sum "
        "those from one end; a median is the difference of two such sums"
    )
    OTHER = (
        "no reader knows this operation. Write it with abs, maximum, minimum, max, min, a norm or "
        "top_k"
    )


_BY_OPERATION = (
    {"while": Obstacle.WHILE, "cond": Obstacle.COND}
    | dict.fromkeys(("sqrt", "pow"), Obstacle.ROOT)
    | dict.fromkeys(("sort", "top_k", "eigh", "svd"), Obstacle.ORDER)
    | dict.fromkeys(jaxprs.CUSTOM_RULES, Obstacle.RULE)
)


def of_operation(node: Node) -> Obstacle:
    otherwise = Obstacle.CALLBACK if operations.calls_back(node) else Obstacle.OTHER
    return _BY_OPERATION.get(node.op, otherwise)


def attempted(read: Callable[[], T]) -> T | str:
    """Its result, or why there is none. A program that cannot be read can still be run."""
    try:
        return read()
    except NotImplementedError as reason:
        return str(reason)
    except Exception as error:
        return f"the reader failed with {error!r}"
