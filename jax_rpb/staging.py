"""Read the loss at every call, and compile once for each program that it turns out to be.

Arrays and floats in `args` are traced, and all else is handed to the loss as it is.
"""

import collections
import dataclasses
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_rpb import devices, programs, sharding, snapshot
from jax_rpb.oracle import Form, Oracle, Parameters, trace_oracle
from jax_rpb.solution import PyTree

CACHE_SIZE = 256


class Job(NamedTuple):
    """What to compile."""

    body: Callable[[Oracle, Parameters, Any, Any], Any]  # the last two are the inputs and options
    out_specs: Callable[[Any], PyTree]  # the result's sharding, given the inputs
    form: Form
    options: Hashable = None


class _Compiled:
    def __init__(self, job: Job, oracle: Oracle) -> None:
        def run(parameters: Parameters, inputs: PyTree) -> Any:
            return job.body(oracle, parameters, inputs, job.options)

        def minimize(parameters: Parameters, inputs: PyTree) -> Any:
            inputs = devices.retyped(inputs, frozenset())
            result = sharding.with_automatic_axes(run, job.out_specs(inputs), parameters, inputs)
            return devices.retyped(result, oracle.result_axes)

        self.call = jax.jit(minimize)
        self.watchers: list[weakref.ref[Any]] = []


class _Reading(NamedTuple):
    """What a trace found."""

    compiled: weakref.ref[_Compiled]
    constants: Parameters


class _Recent(collections.OrderedDict[Hashable, Any]):
    def find(self, key: Hashable) -> Any:
        found = self.pop(key, None)
        return found if found is None else self.keep(key, found)

    def keep(self, key: Hashable, value: Any) -> Any:
        self[key] = value
        if len(self) > CACHE_SIZE:
            self.popitem(last=False)
        return value


_by_program, _by_snapshot = _Recent(), _Recent()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Token:
    pass


# `jit` traces anew for each combination of JAX's settings, so this has one result for each.
_settings_token = jax.jit(lambda: _Token())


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


def _compiled(job: Job, oracle: Oracle, leaves: list[Any]) -> tuple[_Compiled, bool]:
    """The job for this program, and whether the program is free of callbacks."""
    found = programs.Fingerprint(oracle.program)
    owners = _owners(leaves) if found.holds_objects else []
    rules = oracle.derivative_key() if found.has_rules else None
    key = (job, found.key, rules, jax.tree.structure(oracle.outputs), *map(id, owners))
    key += (oracle.axes, oracle.result_axes, _settings_token())
    compiled = _by_program.find(key)
    if compiled is None:
        compiled = _by_program.keep(key, _Compiled(job, oracle))
        compiled.watchers = [weakref.ref(o, lambda _: _by_program.pop(key, None)) for o in owners]
    return compiled, not found.has_callbacks


def _trace(
    job: Job, loss: PyTree, inputs: PyTree, is_traced: Callable[[Any], bool]
) -> tuple[Oracle, Parameters]:
    leaves, structure = jax.tree.flatten(loss)

    def fun(x: PyTree, *traced: Any) -> Any:
        remaining = iter(traced)
        filled = [next(remaining) if is_traced(leaf) else leaf for leaf in leaves]
        function, args, keywords = jax.tree.unflatten(structure, filled)
        return function(x, *args, **keywords)

    traced = list(filter(is_traced, leaves))
    with sharding.automatic_types(traced, inputs) as typeof:
        return trace_oracle(fun, list(map(typeof, traced)), job.form, devices.axes_of(inputs))


def call(job: Job, loss: tuple[Callable[..., Any], Any, Any], inputs: PyTree) -> Any:
    """The job's body under `jit`. `loss` is `(fun, args, keywords)`; `inputs` holds only arrays."""
    leaves = jax.tree.leaves(loss)
    traced = list(filter(_is_array_or_float, leaves))

    def situation() -> Hashable | None:
        taken = snapshot.take(loss, _is_array_or_float)
        types = tuple(map(jax.typeof, jax.tree.leaves(inputs))) if devices.in_use() else None
        return taken and (job, taken, _settings_token(), types, sharding.explicit_mesh(inputs))

    reading = _by_snapshot.find(situation())
    if reading is not None and (compiled := reading.compiled()) is not None:
        return compiled.call([*reading.constants, *traced], inputs)

    try:
        oracle, constants = _trace(job, loss, inputs, _is_array_or_float)
    except Exception:
        if all(map(_is_array, traced)):
            raise
        oracle = None
    if oracle is None:  # the loss may need a float as it is, for an `if`. A real fault comes again
        oracle, constants = _trace(job, loss, inputs, _is_array)
        arrays = filter(_is_array, traced)
        return _compiled(job, oracle, leaves)[0].call([*constants, *arrays], inputs)

    compiled, pure = _compiled(job, oracle, leaves)
    if pure and all(map(programs.is_readable, constants)) and (now := situation()) is not None:
        # Copies, so that the caller's arrays are neither kept alive nor seen to change.
        with jax.ensure_compile_time_eval():
            copies = [jax.numpy.array(constant) for constant in constants]
        _by_snapshot.keep(now, _Reading(weakref.ref(compiled), copies))
    return compiled.call([*constants, *traced], inputs)
