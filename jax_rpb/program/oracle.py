"""The caller's function as an oracle on flat vectors, traced and checked."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program import devices, gradients, jaxprs, primals
from jax_rpb.program.constraints import Outputs
from jax_rpb.program.layout import Layout
from jax_rpb.solution import PyTree

# Everything that the loss reads besides x: the values that it closes over, and then `args`.
Parameters = list[Any]


class Form(NamedTuple):
    """What the caller's function takes and returns."""

    layout: Layout
    has_aux: bool = False
    value_and_grad: bool = False
    on_demand: bool = False  # it takes an accuracy, which is the last of its traced arguments
    as_written: bool = False  # its program is wanted with its own source lines, and is never run


@dataclass(frozen=True, eq=False)
class Oracle:
    """A traced loss. Its parameters are explicit, so that a solve can be differentiated by them."""

    program: Any
    outputs: PyTree  # the shapes of (value, subgradient or None, aux)
    layout: Layout
    axes: devices.Axes  # under `shard_map`, those along which each device has a solve of its own
    result_axes: devices.Axes  # those, and any more along which aux varies
    # The derivative by the last parameter, of this size, follows each subgradient in its vector.
    payload: int = 0
    accuracy: int | None = None  # the place of that parameter, for an oracle that takes one

    @property
    def is_constrained(self) -> bool:
        """Its last three outputs are then the constraints' values and their limits."""
        return isinstance(self.outputs[2], Outputs)

    @property
    def supplies_subgradient(self) -> bool:
        return self.outputs[1] is not None

    @property
    def types(self) -> tuple[Any, Parameters]:
        *parameters, x = (variable.aval for variable in self.program.invars)
        return x, parameters

    @functools.cached_property
    def needs_forward_mode(self) -> bool:
        return gradients.needs_forward_mode(self.program, self.value, *self.types)

    @functools.cached_property
    def values_are_in_doubt(self) -> bool:
        return primals.are_in_doubt(self.program)

    def at_accuracy(self, parameters: Parameters, accuracy: Array | None = None) -> Parameters:
        if self.accuracy is None or accuracy is None:
            return parameters
        return [accuracy if k == self.accuracy else given for k, given in enumerate(parameters)]

    def run(self, x: Array, parameters: Parameters) -> PyTree:
        """`(value, subgradient or None, aux)`."""
        leaves = jax.core.eval_jaxpr(self.program, [], *parameters, x)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), leaves)

    def loss(self, x: Array, parameters: Parameters) -> tuple[Array, PyTree]:
        """`(value, aux)`."""
        value, _, aux = self.run(x, parameters)
        return value, aux

    def value(self, x: Array, parameters: Parameters) -> Array:
        return self.run(x, parameters)[0]

    def answer(self, x: Array, parameters: Parameters) -> tuple[Array, Array, PyTree]:
        """`(value, subgradient, aux)`."""
        is_given = self.supplies_subgradient or self.needs_forward_mode

        def outputs(moved: Array, *last: Array) -> tuple[Array, PyTree]:
            found = self.run(x if is_given else moved, with_last(parameters, last))
            return found[0], found

        last = parameters[-1:] if self.payload else []
        both = jax.grad(outputs, range(1 + len(last)), has_aux=True)
        (subgradient, *payload), (value, given, aux) = both(x, *last)
        if is_given:
            forward = gradients.by_forward_mode(self.value)
            subgradient = forward(x, parameters) if given is None else given
        return value, jnp.concatenate([subgradient, *payload]), aux

    def with_safe_rules(self) -> "Oracle":
        return dataclasses.replace(self, program=gradients.with_safe_rules(self.program))

    def derivative_fingerprint(self) -> jaxprs.Fingerprint:
        """Tells apart programs that differ only in their custom derivative rules.

        It covers every output, since aux has a derivative too, and holds any constraints.
        """
        x, parameters = self.types
        inexact = [k for k, kind in enumerate(parameters) if _is_inexact(kind)]

        def derivative(places: list[int], reverse: bool, x: Array, given: Parameters) -> Any:
            def outputs(x: Array, *moved: Array) -> list[Array]:
                new = dict(enumerate(given)) | dict(zip(places, moved, strict=True))
                return list(filter(_is_inexact, jax.tree.leaves(self.run(x, list(new.values())))))

            point = (x, *(given[k] for k in places))
            if not reverse:
                return jax.jvp(outputs, point, point)
            found, pullback = jax.vjp(outputs, *point)
            return pullback(found)

        # Forward mode is the quicker to trace, but does not reach the rule of a `custom_vjp`.
        has_vjp = any("vjp" in e.primitive.name for e in jaxprs.equations(self.program))
        for places, reverse in itertools.product((inexact, []), (has_vjp, not has_vjp)):
            with contextlib.suppress(Exception):  # only the value's derivative in x need exist
                attempt = functools.partial(derivative, places, reverse)
                return jaxprs.Fingerprint(jax.make_jaxpr(attempt)(x, parameters))
        return jaxprs.Fingerprint(jax.make_jaxpr(self.answer)(x, parameters))


def _is_inexact(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def with_last(parameters: Parameters, last: Sequence[Array]) -> Parameters:
    return [*parameters[: len(parameters) - len(last)], *last]


def _pair(output: object, wanted: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {wanted}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _scalar(value: Any, layout: Layout) -> Array:
    if not isinstance(value, Array | int | float) and not hasattr(value, "dtype"):
        raise TypeError(
            f"fun must return a scalar, but it returned {jax.tree.structure(value)}. For "
            "(value, aux) pass has_aux=True; for (value, subgradient) pass value_and_grad=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {value.shape}. Reduce it, for "
            "example with jnp.sum or jnp.max."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar. Take jnp.real or jnp.abs of its value.")
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.asarray(value.reshape(()), value.dtype if is_float else layout.dtype)


def parts_of(output: Any, form: Form) -> tuple[Array, PyTree, PyTree]:
    """`(value, subgradient or None, aux)`, from what the caller's function gave."""
    subgradient = aux = None
    if form.value_and_grad:
        wanted = "value_and_grad=True, fun must return (value, subgradient)"
        output, subgradient = _pair(output, wanted)
    if form.has_aux:
        shape = "((value, aux), subgradient)" if form.value_and_grad else "(value, aux)"
        output, aux = _pair(output, f"has_aux=True, fun must return {shape}")
    return _scalar(output, form.layout), subgradient, aux


def _refuse_collectives(program: Any, axes: devices.Axes) -> None:
    for equation in jaxprs.equations(program):
        named = equation.params.get("axes", equation.params.get("axis_name", ()))
        crosses = not axes.isdisjoint(named if isinstance(named, tuple) else (named,))
        if crosses and equation.primitive.name not in ("pvary", "retype", "axis_index"):
            raise ValueError(
                f"fun uses {equation.primitive.name} across devices that each have a solve of "
                "their own, and those would end at different times. Give them all one x0 and one "
                "value, or move that operation out of fun."
            )


def trace_as_written(
    fun: Callable[..., Any], types: Sequence[Any], form: Form, axes: devices.Axes
) -> tuple[Oracle, Parameters]:
    """Trace `fun(x, *args)`, for `args` of these `types`. Also gives what it closes over."""
    layout, found = form.layout, list[devices.Axes]()

    def outputs(args: Sequence[Any], x: Array) -> tuple[Array, Array | None, PyTree]:
        output = fun(layout.unflatten(devices.retyped(x, axes)), *args)
        value, tree, aux = parts_of(output, form)
        subgradient = layout.flatten_subgradient(tree) if form.value_and_grad else None
        found.extend(axes | devices.axes_of(part) for part in ((value, subgradient), aux))
        return devices.retyped((value, subgradient, aux), frozenset())

    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    try:
        traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(types, point)
    except gradients.UNTRACEABLE as error:
        raise TypeError(
            "fun cannot be traced by JAX: it passes x to NumPy, or branches on it in Python. "
            "Write it with jax.numpy, with any SciPy sparse matrix in args; or call it yourself "
            "through ask and tell (rpb.init and rpb.step), or use rpb.interop.scipy_method."
        ) from error
    if found[0] != axes:  # else the gradient would be summed over the devices
        return trace_as_written(fun, types, form, found[0])
    program = jaxprs.with_constants_as_inputs(traced)
    if axes:
        _refuse_collectives(program, axes)
    accuracy = len(program.invars) - 2 if form.on_demand else None
    return Oracle(program, shapes, layout, axes, found[1], accuracy=accuracy), list(traced.consts)


def trace_oracle(
    fun: Callable[..., Any], types: Sequence[Any], form: Form, axes: devices.Axes = frozenset()
) -> tuple[Oracle, Parameters]:
    """The same, ready to be differentiated."""
    oracle, constants = trace_as_written(fun, types, form, axes)
    return oracle.with_safe_rules(), constants
