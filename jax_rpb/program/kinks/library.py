"""Functions of JAX whose guards against overflow hide what they are. They are known by formula."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.scipy.special import log_ndtr

from jax_rpb.program import expressions, jaxprs

_SMOOTH: dict[str, Callable[..., Any]] = {
    "logaddexp": lambda z: jnp.logaddexp(z, z),
    "logaddexp2": lambda z: jnp.logaddexp2(z, z),
    "log_ndtr": lambda z: log_ndtr(z),
    # These two have a rule under `jax_softmax_custom_jvp`.
    "softmax": lambda z: jax.nn.softmax(z),
    "masked softmax": lambda z: jax.nn.softmax(z, where=jnp.isfinite(z)),
}
# Later versions of JAX put a rule around these. Their own slopes are right, and can be read.
_LOGSUMEXP: dict[str, Callable[..., Any]] = {
    "plain": lambda z: jax.nn.logsumexp(z),
    "weighted": lambda z: jax.nn.logsumexp(z, b=z),
    "masked": lambda z: jax.nn.logsumexp(z, where=jnp.isfinite(z)),
    "both": lambda z: jax.nn.logsumexp(z, b=z, where=jnp.isfinite(z)),
}
_known_rules = weakref.WeakKeyDictionary[Any, str | None]()  # by the body of a call
_known_hypot = weakref.WeakKeyDictionary[Any, bool]()

# For each axis of a value, the (operand, axis) pairs of the enclosing call that run along it.
_Sources = list[set[tuple[int, int]]]


def _traced(function: Callable[..., Any], dtype: Any, count: int = 1) -> Any:
    return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((2,), dtype)] * count)


def _bodies(dtype: Any) -> Iterable[tuple[str, Any]]:
    for name, function in (_SMOOTH | _LOGSUMEXP).items():
        try:
            traced = _traced(function, dtype)
        except (TypeError, ValueError):  # not for this dtype
            continue
        rules = (e for e in jaxprs.equations(traced) if e.primitive.name in jaxprs.CUSTOM_RULES)
        if (rule := next(rules, None)) is not None:
            yield name, jaxprs.body(rule)


def _name_of(body: Any) -> str | None:
    if body not in _known_rules:
        dtypes = [v.aval.dtype for v in jaxprs.opened(body).outvars]
        known = _bodies(dtypes[0]) if len(dtypes) == 1 else ()
        same = (name for name, other in known if expressions.are_one_formula(body, other))
        _known_rules[body] = next(same, None)
    return _known_rules[body]


def smooth_function(body: Any) -> str | None:
    """Its name, if this is the body of one of JAX's custom rules for a smooth function."""
    return name if (name := _name_of(body)) in _SMOOTH else None


def is_logsumexp(body: Any) -> bool:
    return _name_of(body) in _LOGSUMEXP


def _sources(program: Any, operands: Sequence[_Sources]) -> list[_Sources]:
    """Of the results of a program that only broadcasts, transposes and works entry by entry."""
    inner = jaxprs.opened(program)
    known = dict(zip(inner.invars, operands, strict=True))

    def of(atom: Any) -> _Sources:
        constant: _Sources = [set()] * atom.aval.ndim
        return constant if isinstance(atom, Literal) else known.get(atom, constant)

    for equation in inner.eqns:
        name, inputs = equation.primitive.name, list(map(of, equation.invars))
        axes = range(equation.outvars[0].aval.ndim)
        if name in (*jaxprs.CALLS, *jaxprs.CUSTOM_RULES):
            results = _sources(jaxprs.body(equation), inputs)
        elif name == "transpose":
            results = [[inputs[0][axis] for axis in equation.params["permutation"]]]
        elif name == "broadcast_in_dim":
            placed = dict(zip(equation.params["broadcast_dimensions"], inputs[0], strict=True))
            results = [[placed.get(axis, set()) for axis in axes]]
        else:
            results = [[set().union(*(one[axis] for one in inputs if one)) for axis in axes]]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(of, inner.outvars))


def _has_the_formula_of_hypot(equation: Any) -> bool:
    if equation.primitive.name != "jit" or (len(equation.invars), len(equation.outvars)) != (2, 1):
        return False
    body, dtype = jaxprs.body(equation), equation.outvars[0].aval.dtype
    if body not in _known_hypot:
        _known_hypot[body] = (
            jnp.issubdtype(dtype, jnp.floating)
            and expressions.are_one_formula(body, _traced(jnp.hypot, dtype, 2))
            # A call that wraps it may also cast, or have effects, which the formula does not show.
            and not any(map(_has_the_formula_of_hypot, jaxprs.equations(body)))
        )
    return _known_hypot[body]


def hypot_axes(equation: Any) -> tuple[tuple[int, ...], ...] | None:
    """If this is a call of `hypot`, the axis of the result that each axis of each operand becomes.

    `vmap` transposes and broadcasts inside the call, so NumPy's rule for that does not hold.
    """
    if not _has_the_formula_of_hypot(equation):
        return None
    own = [[{(k, axis)} for axis in range(v.aval.ndim)] for k, v in enumerate(equation.invars)]
    (result,) = _sources(jaxprs.body(equation), own)
    return tuple(
        tuple(next(axis for axis, found in enumerate(result) if source <= found) for source in axes)
        for axes in own
    )
