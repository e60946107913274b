"""Traced programs: what they hold, and when two are the same."""

import functools
import hashlib
import math
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jax_rpb.program import internals

SMALL_ARRAY = 1 << 16  # bytes, up to which a hash costs less than tracing does
PROGRAMS = (Jaxpr, ClosedJaxpr)
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
CALLS = ("jit", "closed_call", "core_call", "checkpoint", "remat2")
# A loss is differentiated through these. What other primitives hold is left alone.
_TRANSPARENT = (*CALLS, "scan", "cond", "while", "shard_map")


def opened(program: Any) -> Any:
    """Before JAX 0.12, a closed jaxpr wraps an open one."""
    return getattr(program, "jaxpr", program)


def with_constants_as_inputs(traced: Any) -> Any:
    """They come first. They may be tracers, which a program that is kept must not hold."""
    program = opened(traced)
    return program.replace(constvars=[], invars=[*program.constvars, *program.invars])


def _nested(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, PROGRAMS):
                yield inner


def equations(program: Any) -> Iterator[Any]:
    """Every equation, nested ones too."""
    for equation in opened(program).eqns:
        yield equation
        for inner in _nested(equation):
            yield from equations(inner)


def built_in_arrays(program: Any) -> list[Any]:
    """Those that a `jit` inside it closes over."""
    nested = (inner for equation in equations(program) for inner in _nested(equation))
    return [array for inner in nested for array in getattr(inner, "consts", ())]


def is_self_contained(program: Any) -> bool:
    """Whether it runs with no effect, and no call back into Python."""
    return not program.effects and all(
        "callback" not in e.primitive.name for e in equations(program)
    )


def indexes(program: Any) -> bool:
    """Whether it gathers or scatters by arrays of indices, as a sparse matrix does."""
    words = ("gather", "scatter", "bcoo", "bcsr")
    return any(word in e.primitive.name for e in equations(program) for word in words)


def body(equation: Any) -> Any:
    """Of a call, or of a function with a custom rule."""
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


_stand_in = Primitive("stand_in")
_stand_in.multiple_results = True
_stand_in.def_abstract_eval(lambda *_, results: list(results))


def stand_in(equation: Any) -> Callable[..., Any]:
    """`Rewriter` puts the equation itself where this is called.

    Binding it would trace its body again, which fails outside the `shard_map` that it is in.
    """
    return functools.partial(_stand_in.bind, results=tuple(v.aval for v in equation.outvars))


class Rewriter:
    """Replaces equations, nested ones too. `rule` gives what to call in place of one, or None."""

    def __init__(self, rule: Callable[[Any], Callable[..., Any] | None]) -> None:
        self._rule = rule
        # So that a compiled function inside the loss is not compiled again after each rewriting.
        self._done = weakref.WeakKeyDictionary[Any, Any]()

    def __call__(self, program: Any) -> Any:
        """Of a jaxpr, or a tuple of them. Anything else is left as it is."""
        if type(program) is tuple:
            parts = tuple(map(self, program))
            return program if all(a is b for a, b in zip(parts, program, strict=True)) else parts
        if not isinstance(program, PROGRAMS):
            return program
        if program not in self._done:
            inner = opened(program)
            new = [part for equation in inner.eqns for part in self._equations(equation)]
            if list(map(id, new)) == list(map(id, inner.eqns)):
                return program
            changed = inner.replace(eqns=new)
            self._done[program] = changed if inner is program else program.replace(jaxpr=changed)
        return self._done[program]

    def _equations(self, equation: Any) -> list[Any]:
        if (replacement := self._rule(equation)) is not None:
            with internals.context_of(equation):
                traced = jax.make_jaxpr(replacement)(*(v.aval for v in equation.invars))
            inner = opened(traced)
            pairs = zip(
                (*inner.invars, *inner.outvars), (*equation.invars, *equation.outvars), strict=True
            )
            outer = {id(own): variable for own, variable in pairs}
            return [
                (equation if part.primitive is _stand_in else part).replace(
                    invars=[outer.get(id(v), v) for v in part.invars],
                    outvars=[outer.get(id(v), v) for v in part.outvars],
                )
                for part in inner.eqns
            ]
        if equation.primitive.name in _TRANSPARENT:
            params = {key: self(value) for key, value in equation.params.items()}
            if any(params[key] is not value for key, value in equation.params.items()):
                return [equation.replace(params=params)]
        return [equation]


def _contents(array: Any) -> Hashable:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, _contents(jax.random.key_data(array))
    digest = hashlib.blake2b(np.asarray(array).tobytes(), digest_size=16).digest()
    return array.dtype, array.shape, getattr(array, "weak_type", False), digest


def _is_readable(array: Any) -> bool:
    """Whether `_contents` can be had, and cheaply."""
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return False
    return array.size * array.dtype.itemsize <= SMALL_ARRAY


class _Itself:
    """Equal only for the very same object, which it holds so that its `id` is not used again."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _identity(callback: Any) -> Hashable:
    """Only the same object is sure to do the same, whatever its code, its closure or its `==`."""
    if isinstance(callback, types.MethodType):  # each look-up makes a new one
        return _Itself(callback.__func__), _Itself(callback.__self__)
    return _Itself(callback)


class Fingerprint:
    """Programs with equal `key`s compute the same, apart from any custom derivative rules."""

    def __init__(self, program: Any) -> None:
        self.has_rules = False  # these are Python functions, which `key` cannot see into
        self.has_callbacks = False  # or other functions, which are told apart by identity
        self.has_arrays = False  # built into the program, as by a `jit` that closes over them
        self.key = self._value(program)

    @property
    def holds_objects(self) -> bool:
        """Whether keeping the program may keep something of the caller's alive."""
        return self.has_rules or self.has_callbacks or self.has_arrays

    def _program(self, program: Any) -> Hashable:
        inner, numbers = opened(program), dict[Any, int]()

        def variable(v: Any) -> Hashable:
            if isinstance(v, Literal):
                return v.aval, np.asarray(v.val).tobytes()
            return v.aval, numbers.setdefault(v, len(numbers))

        def equation(e: Any) -> Hashable:
            params = e.params
            if e.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                self.has_rules, params = True, {"call_jaxpr": params["call_jaxpr"]}
            return e.primitive, self._value(params), *map(variable, (*e.invars, *e.outvars))

        return (
            self._value(tuple(getattr(program, "consts", ()))),
            tuple(map(variable, (*inner.constvars, *inner.invars))),
            tuple(map(equation, inner.eqns)),
            tuple(map(variable, inner.outvars)),
        )

    def _value(self, value: Any) -> Any:
        if isinstance(value, PROGRAMS):
            return self._program(value)
        if isinstance(value, tuple):
            return tuple(map(self._value, value))
        if isinstance(value, dict):
            return tuple((name, self._value(item)) for name, item in value.items())
        if (parts := internals.callback_parts(value)) is not None:
            self.has_callbacks = True
            return tuple(_identity(part) if callable(part) else self._value(part) for part in parts)
        if isinstance(value, jax.Array | np.ndarray) or hasattr(type(value), "__array__"):
            return self._array(value)
        self.has_callbacks |= isinstance(value, types.FunctionType | types.MethodType)
        try:
            hash(value)
        except TypeError:
            return _Itself(value)
        return type(value), value

    def _array(self, value: Any) -> Hashable:
        self.has_arrays = True
        can_be_read = (
            _is_readable(value) if isinstance(value, jax.Array) else hasattr(value, "dtype")
        )
        return _contents(value) if can_be_read else _Itself(value)


def key_of(value: Any) -> Hashable:
    """Of a program, a constant, or an equation's parameters."""
    return Fingerprint(value).key


def operations(program: Any) -> tuple[float, float, float]:
    """Roughly, those in its matrix products and the others; and its largest result's size."""
    products = others = largest = 0.0
    for equation in opened(program).eqns:
        name, params = equation.primitive.name, equation.params
        size = max((getattr(v.aval, "size", 0) for v in equation.outvars), default=0)
        nested, repeats = list(map(operations, _nested(equation))), params.get("length", 1)
        if nested:
            products += repeats * sum(found[0] for found in nested)
            others += repeats * sum(found[1] for found in nested)
            size = max(size, repeats * max(found[2] for found in nested))
        elif name == "dot_general":
            summed = params["dimension_numbers"][0][0]
            products += 2 * size * math.prod(equation.invars[0].aval.shape[k] for k in summed)
        elif name == "conv_general_dilated":
            products += 2 * size * equation.invars[1].aval.size
        else:
            others += max([size, *(getattr(v.aval, "size", 0) for v in equation.invars)])
        largest = max(largest, size)
    return products, others, largest
