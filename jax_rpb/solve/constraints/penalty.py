"""The loss of a stage. It is one program, and each stage switches on the terms that it needs."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.program import kinks
from jax_rpb.program.box import Box
from jax_rpb.program.extrema import with_safe_extrema
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Program

ABSENT = -1e30  # the excess over a limit that is infinite. `Split` takes it for no kink


class Terms(NamedTuple):
    """The factors of the loss, and of three measures of the violations."""

    loss: Array
    weights: Array  # of each, in their sum
    roots: Array  # of each, in their sum of squares
    largest: Array
    spans: Array  # these cancel, but make the kinks alike in size, and so in penalty parameter
    shifts: Array  # zeros, which are added to the values. The derivative by them is the multipliers


def excesses(values: Array, limits: Box) -> Array:
    """How far each value lies outside its limits."""
    return jnp.where(
        jnp.isnan(values),
        jnp.inf,
        jnp.fmax(jnp.fmax(values - limits.upper, limits.lower - values), 0),
    )


def largest_violation(values: Array, limits: Box) -> Array:
    return jnp.max(excesses(values, limits))


def _both(vector: Array) -> Array:
    return jnp.concatenate([vector, vector])


def _past(values: Array, limits: Box, spans: Array | float) -> Array:
    """How far each value is above its upper limit, and then below its lower, in those spans."""
    ends = jnp.concatenate([limits.upper, -limits.lower])
    over = jnp.concatenate([values, -values]) - jnp.where(ends < jnp.inf, ends, 0)
    return jnp.where(ends < jnp.inf, over / spans, ABSENT)


@numerics.own_arithmetic
def penalty(values: Array, limits: Box, terms: Terms) -> Array:
    values = values + terms.shifts
    shares = jnp.maximum(_past(values, limits, _both(terms.spans)), 0)
    largest = jnp.max(jnp.append(_past(values, limits, 1.0), 0))
    linear = jnp.sum(_both(terms.weights * terms.spans) * shares) + terms.largest * largest
    return linear + jnp.sum((_both(terms.roots * terms.spans) * shares) ** 2)


def total(value: Array, added: Array, terms: Terms) -> Array:
    """Where a constraint is violated, a loss of -inf proves nothing. So it is made NaN."""
    value, added = terms.loss.astype(value.dtype) * value, added.astype(value.dtype)
    is_void = jax.lax.stop_gradient(jnp.where(added > 0, value, 0)) == -jnp.inf
    return value + added + jax.lax.stop_gradient(jnp.where(is_void, jnp.inf, 0))


def _traced(oracle: Oracle, outputs: Callable[..., Any], *types: Any) -> Oracle:
    """The oracle of `outputs(parameters, *more, x)`."""
    x, parameters = oracle.types
    traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(parameters, *types, x)
    assert not traced.consts
    return dataclasses.replace(oracle, program=with_safe_extrema(traced.jaxpr), outputs=shapes)


def _penalised(oracle: Oracle) -> Oracle:
    """Its further parameters are the `Terms`."""

    def run(parameters: Parameters, terms: Terms, x: Array) -> tuple[Array, Any]:
        value, subgradient, found = oracle.run(x, parameters)
        added = penalty(found.values, found.limits, terms)
        return added, (value, subgradient, found)

    def outputs(parameters: Parameters, terms: Terms, x: Array) -> Any:
        if oracle.supplies_subgradient:
            both = jax.value_and_grad(run, 2, has_aux=True)
            (added, (value, subgradient, found)), slopes = both(parameters, terms, x)
            subgradient = terms.loss * subgradient + slopes
        else:
            added, (value, subgradient, found) = run(parameters, terms, x)
        return total(value, added, terms), subgradient, found

    each = oracle.outputs[2].values
    one, each = (jax.ShapeDtypeStruct(shape, each.dtype) for shape in ((), each.shape))
    traced = _traced(oracle, outputs, Terms._make((one, each, each, one, each, each)))
    return dataclasses.replace(traced, payload=each.size)


def _own_kinks(oracle: Oracle) -> kinks.Reading:
    """The kinks that the loss and the constraints have of their own."""

    def outputs(parameters: Parameters, x: Array) -> Any:
        value, subgradient, found = oracle.run(x, parameters)
        return value.astype(x.dtype) + jnp.sum(found.values), subgradient, None

    return kinks.read(_traced(oracle, outputs))


class Derived:
    """The programs that are made from a constrained loss."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = dataclasses.replace(oracle)  # a copy, which does not keep its key alive

    @functools.cached_property
    def penalised(self) -> Program:
        return Program(_penalised(self._oracle))

    @functools.cached_property
    def own_kinks(self) -> kinks.Reading:
        return _own_kinks(self._oracle)


_derived = weakref.WeakKeyDictionary[Oracle, Derived]()


def derived(oracle: Oracle) -> Derived:
    """They live as long as that loss."""
    return _derived.setdefault(oracle, Derived(oracle))
