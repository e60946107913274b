"""Whether Newton's method can take a loss, and what one of its steps would cost."""

import weakref
from typing import NamedTuple

from jax_rpb import checks
from jax_rpb.multipliers.newton.problem import Problem, problem_of
from jax_rpb.program import jaxprs, widening
from jax_rpb.program.oracle import Oracle

COPIES = 6  # of the Jacobian and of the Hessian, that a step holds at once
HESSIAN_PASSES = 4  # through the loss, for each column
PRODUCT_SPEED = 20  # a matrix product does so many operations while other code does one


class Cost(NamedTuple):
    step: float  # in operations of a matrix product
    evaluation: float  # the same, of the loss and its gradient
    memory: float  # bytes


def _cost(problem: Problem) -> Cost:
    form, size = problem.form, problem.form.size
    products, others, largest = jaxprs.operations(problem.oracle.program)
    step = size**3 / 3 + (2 * size + COPIES * PRODUCT_SPEED) * size * form.rows
    if not form.is_quadratic:
        step += HESSIAN_PASSES * size * (products + PRODUCT_SPEED * others)
    memory = 8 * size * (COPIES * (size + form.rows) + 2 * largest)
    return Cost(step, 2 * PRODUCT_SPEED * (products / 2 + others), memory)


_costs = weakref.WeakKeyDictionary[Oracle, Cost | str]()


def _found(oracle: Oracle) -> Cost | str:
    if oracle not in _costs:
        try:
            _costs[oracle] = _cost(problem_of(oracle))
        except Exception as error:  # a program that cannot be read can still be run
            _costs[oracle] = str(error)
    return _costs[oracle]


def cost_of(oracle: Oracle) -> Cost | None:
    """None if the loss has no standard form."""
    return None if isinstance(found := _found(oracle), str) else found


def refusal(oracle: Oracle) -> str | None:
    """Why Newton's method cannot take this loss here. It traces the second derivatives."""
    if not widening.is_available():
        return "this device has no float64"
    if isinstance(found := _found(oracle), str):
        return found
    if found.memory > checks.memory_limit():
        return f"its dense matrices would take {found.memory / 2**30:.1f} GiB"
    try:
        _ = problem_of(oracle).programs
    except Exception as error:
        _costs[oracle] = found = f"it has no second derivative ({error})"
        return found
    return None
