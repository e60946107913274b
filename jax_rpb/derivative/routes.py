"""Which way the derivative of a solve is taken without `Newton`."""

import functools

from jax import Array

from jax_rpb.core.domain import Domain
from jax_rpb.derivative import probing, semismooth
from jax_rpb.derivative.changes import Linearised
from jax_rpb.derivative.ending import End, has_ended_well
from jax_rpb.derivative.refusals import refuse_unless_possible
from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Solution, Status


def must_probe(oracle: Oracle, domain: Domain, is_noisy: bool) -> bool:
    """For kinks that were not read. Raises if the solve can have no derivative."""
    is_free = domain.box is None and not oracle.is_constrained
    can_probe = is_free and domain.layout.size <= probing.MOST_VARIABLES
    refuse_unless_possible(oracle, is_noisy, can_probe)
    return can_probe and kinks.read(oracle).opaque


def of_unconstrained(
    oracle: Oracle,
    parameters: Parameters,
    domain: Domain,
    solution: Solution,
    end: End,
    start: Array,
    split_is_first: bool,
) -> Linearised:
    """`solution` is the caller's, and `end` that of a solve which is at least as accurate."""
    sound = has_ended_well(solution.status) & has_ended_well(end.status)
    if must_probe(oracle, domain, is_noisy=False):
        return Linearised(solution, functools.partial(probing.tangents, oracle, end, sound))
    found = semismooth.Found(end.x, start, sound, end.split, split_is_first)
    return Linearised(solution, semismooth.linearised(oracle, parameters, domain, found).tangents)


def of_constrained(
    oracle: Oracle, parameters: Parameters, domain: Domain, solution: Solution, start: Array
) -> Linearised:
    """`solution` is flat."""
    sound = solution.status == int(Status.CONVERGED)
    found = semismooth.Found(solution.x, start, sound, multipliers=solution.multipliers[0])
    return Linearised(solution, semismooth.linearised(oracle, parameters, domain, found).tangents)
