"""Trace the loss at every call, and find the program that it turns out to be.

Arrays and floats in `args` are traced, and so are SciPy's sparse matrices, as `BCOO`s. All else is
handed to the loss as it is.
"""

import contextlib
import itertools
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jax_rpb.inexactness import FIRST_ACCURACY
from jax_rpb.program import arguments, devices, jaxprs, refs, scipy_sparse, sharding
from jax_rpb.program.internals import settings_token
from jax_rpb.program.oracle import Form, Oracle, Parameters, trace_as_written
from jax_rpb.program.recent import Recent
from jax_rpb.solution import PyTree

CACHE_SIZE = 256
# A callback that is made anew at each trace makes a program that is never found again, and which
# holds all that the callback does. So a program with callbacks is kept among few until it recurs.
SEEN_ONCE = 8
VARIANTS = 64  # of one program: loops, methods, options and devices


class Program:
    """A traced loss. All that is compiled from it lives as long as it does."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.compiled = Recent(VARIANTS)
        self.watchers: list[weakref.ref[Any]] = []


class Loss(NamedTuple):
    """The loss of one call."""

    program: Program
    parameters: Parameters


_programs, _seen_once = Recent(CACHE_SIZE), Recent(SEEN_ONCE)


def _is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | np.inexact)


def _is_float(leaf: object) -> bool:
    return type(leaf) in (float, complex)


def _is_array_or_float(leaf: object) -> bool:
    return _is_float(leaf) or _is_array(leaf)


def _owners(leaves: list[Any]) -> list[Any]:
    """The objects whose end also ends the use of a program that may hold parts of them."""
    owners = [leaf.__self__ if isinstance(leaf, types.MethodType) else leaf for leaf in leaves]
    return [
        owner
        for owner in owners
        if type(owner).__hash__ in (object.__hash__, None)
        and arguments.takes_weak_references(owner)
        and not _is_array(owner)
    ]


def _program(oracle: Oracle, form: Form, leaves: list[Any]) -> Program:
    found = jaxprs.Fingerprint(oracle.program)
    owners = _owners(leaves) if found.holds_objects else []
    rules = oracle.derivative_fingerprint() if found.has_rules else found
    key = (
        form,
        found.key,
        found.has_rules and rules.key,
        jax.tree.structure(oracle.outputs),
        *map(id, owners),
    )
    key += (oracle.axes, oracle.result_axes, settings_token())

    def forget(_: object) -> None:
        _programs.pop(key, None)
        _seen_once.pop(key, None)

    def make() -> Program:
        program = Program(oracle.with_safe_rules())
        program.watchers = [weakref.ref(owner, forget) for owner in owners]
        return program

    if (program := _programs.find(key)) is not None:
        return program
    if (program := _seen_once.pop(key, None)) is not None:
        return _programs.find_or_make(key, lambda: program)
    may_not_recur = found.has_callbacks or rules.has_callbacks
    return (_seen_once if may_not_recur else _programs).find_or_make(key, make)


def _read(call: PyTree, form: Form, inputs: PyTree, is_traced: Callable[[Any], bool]) -> Loss:
    def fun(x: PyTree, *traced: Any) -> Any:
        remaining = iter(traced)
        function, args, keywords = arguments.mapped(
            lambda leaf: next(remaining) if is_traced(leaf) else leaf, call
        )
        return function(x, *args, **keywords)

    leaves = arguments.leaves(call)
    traced = list(filter(is_traced, leaves))
    with sharding.automatic_types(traced, inputs) as typeof:
        types, axes = list(map(typeof, traced)), devices.axes_of(inputs)
        oracle, constants = trace_as_written(fun, types, form, axes)
        oracle, parameters = refs.by_value(oracle, [*constants, *traced])
        program = Program(oracle) if form.as_written else _program(oracle, form, leaves)
        return Loss(program, parameters)


def read(call: tuple[Callable[..., Any], Any, Any], form: Form, inputs: PyTree) -> Loss:
    """`call` is `(fun, args, keywords)`. `inputs` holds the other arrays of the solve."""
    if form.on_demand:
        call = (*call[:2], {"accuracy": np.asarray(FIRST_ACCURACY, form.layout.dtype)})
    leaves = arguments.leaves(call)
    # A loss may want a SciPy matrix as it is, for a callback; or a float, for an `if`.
    are_converted = [False, True][: 1 + any(map(sparse.issparse, leaves))]
    rules = [_is_array_or_float, _is_array][: 1 + any(map(_is_float, leaves))]

    def attempt(is_traced: Callable[[Any], bool], is_converted: bool) -> Loss:
        given = arguments.mapped(scipy_sparse.converted, call) if is_converted else call
        return _read(given, form, inputs, is_traced)

    *earlier, last = itertools.product(rules, are_converted)
    for choices in earlier:
        with contextlib.suppress(Exception):  # a real fault comes again
            return attempt(*choices)
    return attempt(*last)
