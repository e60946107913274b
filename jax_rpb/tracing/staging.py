"""Read the loss at every call, and find the program that it turns out to be.

Arrays and floats in `args` are traced, and all else is handed to the loss as it is.
"""

import dataclasses
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_rpb.solution import PyTree
from jax_rpb.tracing import devices, programs, sharding, snapshot
from jax_rpb.tracing.oracle import Form, Oracle, Parameters, trace_oracle
from jax_rpb.tracing.recent import Recent

CACHE_SIZE = 256
VARIANTS = 64  # of one program: drivers, methods, options and devices


class Program:
    """A traced loss. All that is compiled from it lives as long as it does."""

    def __init__(self, oracle: Oracle, holds_functions: bool) -> None:
        self.oracle, self.holds_functions = oracle, holds_functions
        self.compiled = Recent(VARIANTS)
        self.watchers: list[weakref.ref[Any]] = []


class Loss(NamedTuple):
    """The loss of one call."""

    program: Program
    parameters: Parameters


class _Reading(NamedTuple):
    """What a trace found."""

    program: weakref.ref[Program]
    constants: Parameters


_by_program, _by_snapshot = Recent(CACHE_SIZE), Recent(CACHE_SIZE)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Token:
    pass


# `jit` traces anew for each combination of JAX's settings, so this has one result for each.
settings_token = jax.jit(lambda: _Token())


def _is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | np.inexact)


def _is_array_or_float(leaf: object) -> bool:
    return type(leaf) in (float, complex) or _is_array(leaf)


def _owners(leaves: list[Any]) -> list[Any]:
    """The objects whose end also ends the use of a program that may hold parts of them."""
    owners = [leaf.__self__ if isinstance(leaf, types.MethodType) else leaf for leaf in leaves]
    return [
        owner
        for owner in owners
        if type(owner).__hash__ in (object.__hash__, None)
        and type(owner).__weakrefoffset__
        and not _is_array(owner)
    ]


def _program(oracle: Oracle, form: Form, leaves: list[Any]) -> Program:
    found = programs.Fingerprint(oracle.program)
    owners = _owners(leaves) if found.holds_objects else []
    rules = oracle.derivative_key() if found.has_rules else None
    key = (form, found.key, rules, jax.tree.structure(oracle.outputs), *map(id, owners))
    key += (oracle.axes, oracle.result_axes, settings_token())

    def make() -> Program:
        program = Program(oracle, found.has_callbacks)
        program.watchers = [weakref.ref(o, lambda _: _by_program.pop(key, None)) for o in owners]
        return program

    return _by_program.find_or_make(key, make)


def _trace(
    call: PyTree, form: Form, inputs: PyTree, is_traced: Callable[[Any], bool]
) -> tuple[Oracle, Parameters]:
    leaves, structure = jax.tree.flatten(call)

    def fun(x: PyTree, *traced: Any) -> Any:
        remaining = iter(traced)
        filled = [next(remaining) if is_traced(leaf) else leaf for leaf in leaves]
        function, args, keywords = jax.tree.unflatten(structure, filled)
        return function(x, *args, **keywords)

    traced = list(filter(is_traced, leaves))
    with sharding.automatic_types(traced, inputs) as typeof:
        return trace_oracle(fun, list(map(typeof, traced)), form, devices.axes_of(inputs))


def read(call: tuple[Callable[..., Any], Any, Any], form: Form, inputs: PyTree) -> Loss:
    """`call` is `(fun, args, keywords)`. `inputs` holds the other arrays of the solve."""
    leaves = jax.tree.leaves(call)
    traced = list(filter(_is_array_or_float, leaves))

    def situation() -> Hashable | None:
        taken = snapshot.take(call, _is_array_or_float)
        kinds = tuple(map(jax.typeof, jax.tree.leaves(inputs))) if devices.in_use() else None
        return taken and (form, taken, settings_token(), kinds, sharding.explicit_mesh(inputs))

    reading = _by_snapshot.find(situation())
    if reading is not None and (program := reading.program()) is not None:
        return Loss(program, [*reading.constants, *traced])

    try:
        oracle, constants = _trace(call, form, inputs, _is_array_or_float)
    except Exception:
        if all(map(_is_array, traced)):
            raise
        oracle = None
    if oracle is None:  # the loss may need a float as it is, for an `if`. A real fault comes again
        oracle, constants = _trace(call, form, inputs, _is_array)
        return Loss(_program(oracle, form, leaves), [*constants, *filter(_is_array, traced)])

    program = _program(oracle, form, leaves)
    lasting = not program.holds_functions and all(map(programs.is_readable, constants))
    if lasting and (now := situation()) is not None:
        # Copies, so that the caller's arrays are neither kept alive nor seen to change.
        with jax.ensure_compile_time_eval():
            constants = [jax.numpy.array(constant) for constant in constants]
        _by_snapshot.keep(now, _Reading(weakref.ref(program), constants))
    return Loss(program, [*constants, *traced])
