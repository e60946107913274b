"""What a step of Newton's method costs, in operations of a matrix product and in bytes."""

from typing import NamedTuple

from jax_rpb.multipliers.newton.problem import Problem
from jax_rpb.program import jaxprs
from jax_rpb.program.oracle import Oracle
from jax_rpb.program.sparsity import TooFullError

PRODUCT_SPEED = 20  # a matrix product does so many operations while other code does one
COPIES = 6  # of the dense Jacobian and Hessian, that a step holds at once
HESSIAN_PASSES = 4  # through the loss, for each column or colour


class Cost(NamedTuple):
    step: float
    memory: float

    def plus(self, other: "Cost", count: float = 1) -> "Cost":
        return Cost(self.step + count * other.step, self.memory + count * other.memory)


# In a sparse step: for each condition, each entry of the derivatives, and each one of the factor.
CONDITION, DERIVATIVE_ENTRY, FACTOR_ENTRY = Cost(3000, 500), Cost(1500, 150), Cost(1000, 150)
# For each product in the factorisation. A parallel one keeps a list of them.
SERIAL_PRODUCT, PARALLEL_PRODUCT = Cost(45, 0), Cost(45, 80)


def of_evaluation(oracle: Oracle) -> float:
    """Of the loss and its gradient."""
    products, others, _ = jaxprs.operations(oracle.program)
    return 2 * PRODUCT_SPEED * (products / 2 + others)


def of_pass(problem: Problem) -> Cost:
    """Through the loss, for one column or colour. Constant derivatives are formed only once."""
    products, others, largest = jaxprs.operations(problem.oracle.program)
    step = 0 if problem.form.is_quadratic else HESSIAN_PASSES * (products + PRODUCT_SPEED * others)
    return Cost(step, 16 * largest)


def of_dense_step(problem: Problem) -> Cost:
    size, rows = problem.form.size, problem.form.rows
    step = size**3 / 3 + (2 * size + COPIES * PRODUCT_SPEED) * size * rows
    return Cost(step, 8 * COPIES * size * (size + rows)).plus(of_pass(problem), size)


class Tally:
    """The cost so far. It raises `TooFullError` at the limit."""

    def __init__(self, limit: Cost) -> None:
        self._limit, self.total = limit, Cost(0, 0)

    def room_for(self, each: Cost) -> float:
        pairs = zip(self._limit.plus(self.total, -1), each, strict=True)
        return min((left / own for left, own in pairs if own), default=float("inf"))

    def add(self, count: float, each: Cost) -> None:
        if count > self.room_for(each):
            raise TooFullError
        self.total = self.total.plus(each, count)
