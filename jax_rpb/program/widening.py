"""Run a traced program in float64, also where the caller has not enabled that."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from jax_rpb import numerics
from jax_rpb.program import internals, jaxprs
from jax_rpb.solution import PyTree

T = TypeVar("T")

# These depend on their operands' types, so they are run as they were traced.
_NARROW = ("bitcast_convert_type", "nextafter", "ffi_call", "custom_lin", "shard_map")


def is_available() -> bool:
    """Metal has no float64, and a TPU cannot factor a matrix in it."""
    return jax.default_backend() in ("cpu", "gpu", "cuda", "rocm")


def _wide(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float64)
    return np.dtype(np.complex128) if jnp.issubdtype(dtype, jnp.complexfloating) else dtype


def _as(array: Any, dtype: Any) -> Any:
    is_same = getattr(array, "dtype", None) == dtype
    return array if is_same else jax.lax.convert_element_type(array, dtype)


def widened(tree: T) -> T:
    """Its real and complex arrays in double precision."""
    return jax.tree.map(lambda array: _as(array, _wide(array.dtype)), tree)


def _widened_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return _wide(value)
    if isinstance(value, jaxprs.PROGRAMS):
        types = [v.aval.update(dtype=_wide(v.aval.dtype)) for v in jaxprs.opened(value).invars]
        traced = jax.make_jaxpr(functools.partial(_run, value))(*types)
        return traced if isinstance(value, ClosedJaxpr) else traced.jaxpr
    if isinstance(value, tuple) and any(isinstance(item, jaxprs.PROGRAMS) for item in value):
        return getattr(type(value), "_make", tuple)(map(_widened_parameter, value))
    return value


def _results(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name in (*jaxprs.CALLS, *jaxprs.CUSTOM_RULES):
        return _run(jaxprs.body(equation), *operands)
    if name in _NARROW or "callback" in name:
        operands = [_as(a, v.aval.dtype) for a, v in zip(operands, equation.invars, strict=True)]
    else:
        with internals.context_of(equation):
            params = {key: _widened_parameter(value) for key, value in equation.params.items()}
        equation = equation.replace(params=params)
    results = internals.bind(equation, *operands)
    return widened(results if equation.primitive.multiple_results else [results])


def _run(program: Any, *operands: Any) -> list[Any]:
    inner: Any = jaxprs.opened(program)
    values = dict(zip(inner.invars, operands, strict=True))
    for variable, value in zip(inner.constvars, getattr(program, "consts", ()), strict=True):
        values[variable] = _as(value, _wide(variable.aval.dtype))

    def value_of(atom: Any) -> Any:
        dtype = atom.aval.dtype
        if isinstance(atom, Literal):
            return np.asarray(atom.val, dtype).astype(_wide(dtype))
        return values[atom]

    for equation in inner.eqns:
        results = _results(equation, list(map(value_of, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(value_of, inner.outvars))


def traced(function: Callable[..., T], *types: PyTree) -> Callable[..., T]:
    """`function`, traced now for these types, to be called on `widened` arrays in a `region`.

    It loses its custom rules, so take any derivative inside `function`. A caller's rule is then
    traced under the settings that it was written for.
    """
    program, shapes = jax.make_jaxpr(numerics.own_arithmetic(function), return_shape=True)(*types)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, _run(program, *jax.tree.leaves(args)))


# A call of a program that was traced with float64 enabled. JAX's own calls lose that setting when
# they are batched, transposed or lowered, and then round some of the program to float32.
_region = Primitive("float64_region")
_region.multiple_results = True
_region.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))


def _inside(*operands: Any, program: Any) -> list[Any]:
    with jax.enable_x64(True):
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *operands)


def _lowered(context: Any, *operands: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_inside, multiple_results=True)(context, *operands, program=program)


def _batched(operands: Any, axes: Any, *, program: Any) -> tuple[list[Array], list[int]]:
    batch = jax.vmap(functools.partial(_inside, program=program), tuple(axes))
    results = region(lambda: batch(*operands))
    return results, [0] * len(results)


def _transposed(cotangents: Any, *operands: Any, program: Any) -> list[Any]:
    places = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    given = list(map(ad.instantiate_zeros, cotangents))

    def linear(*tangents: Array) -> list[Array]:
        known = dict(enumerate(operands)) | dict(zip(places, tangents, strict=True))
        return _inside(*known.values(), program=program)

    found = region(lambda: jax.linear_transpose(linear, *(operands[k].aval for k in places))(given))
    return list(map(dict(zip(places, found, strict=True)).get, range(len(operands))))


_region.def_impl(_inside)
mlir.register_lowering(_region, _lowered)
batching.primitive_batchers[_region] = _batched
ad.primitive_transposes[_region] = _transposed


def region(function: Callable[[], T]) -> T:
    """`function()`, with float64 enabled. A result in float64 must leave it `packed`."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return function()
    with jax.enable_x64(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)()
    # What it closes over becomes its operands. A constant stays inside, where it may be float64.
    pairs = list(zip(program.jaxpr.constvars, program.consts, strict=True))
    given = {variable: value for variable, value in pairs if isinstance(value, jax.core.Tracer)}
    kept = {variable: value for variable, value in pairs if variable not in given}
    inner = program.jaxpr.replace(constvars=list(kept), invars=list(given))
    results = _region.bind(*given.values(), program=ClosedJaxpr(inner, list(kept.values())))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def joined(tree: PyTree) -> Array:
    """The leaves in one vector of float64, which holds any of their numbers exactly."""
    return jnp.concatenate([jnp.ravel(leaf).astype(np.float64) for leaf in jax.tree.leaves(tree)])


def parted(vector: Array, like: T) -> T:
    types, structure = jax.tree.flatten(like)
    pairs = zip(
        jnp.split(vector, np.cumsum([kind.size for kind in types])[:-1]), types, strict=True
    )
    return jax.tree.unflatten(
        structure, [part.reshape(a.shape).astype(a.dtype) for part, a in pairs]
    )


def packed(tree: PyTree) -> Array:
    """As pairs of integers, which may leave a `region`."""
    return jax.lax.bitcast_convert_type(joined(tree), np.uint32)


def unpacked(bits: Array, like: T) -> T:
    return parted(jax.lax.bitcast_convert_type(bits, np.float64), like)
