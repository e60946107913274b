"""A loss that reads a `jax.Ref` gets what that holds when the solve begins."""

import dataclasses
from typing import Any

import jax
from jax.ref import AbstractRef

from jax_rpb.program import jaxprs
from jax_rpb.program.oracle import Oracle, Parameters

_WRITES = ("swap", "addupdate")


def _is_written(program: Any) -> bool:
    return any(equation.primitive.name in _WRITES for equation in jaxprs.equations(program))


def by_value(oracle: Oracle, parameters: Parameters) -> tuple[Oracle, Parameters]:
    """With an array in place of each parameter that is a reference."""
    x, types = oracle.types
    are_refs = [isinstance(kind, AbstractRef) for kind in types]
    if not any(are_refs):
        return oracle, parameters
    if _is_written(oracle.program):
        raise TypeError(
            "fun is given a jax.Ref and writes to one, but it must be the same function at every "
            "evaluation. Pass ref[...] in args, and return what you would write as aux."
        )

    def outputs(values: Parameters, x: jax.Array) -> Any:
        pairs = zip(values, are_refs, strict=True)
        return oracle.run(x, [jax.new_ref(value) if is_ref else value for value, is_ref in pairs])

    types = [kind.inner_aval if isinstance(kind, AbstractRef) else kind for kind in types]
    program = jax.make_jaxpr(outputs)(types, x).jaxpr
    values = [p[...] if is_ref else p for p, is_ref in zip(parameters, are_refs, strict=True)]
    return dataclasses.replace(oracle, program=program), values
