"""Functions of JAX whose guards against overflow hide what they are. They are known by formula."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jax_rpb.program import expressions, jaxprs

_SMOOTH: tuple[Callable[..., Any], ...] = (
    lambda z: jnp.logaddexp(z, z),
    lambda z: jnp.logaddexp2(z, z),
    lambda z: log_ndtr(z),
    lambda z: jax.nn.softmax(z),  # these two have a rule under `jax_softmax_custom_jvp`
    lambda z: jax.nn.softmax(z, where=jnp.isfinite(z)),
)
_verdicts = weakref.WeakKeyDictionary[Any, bool]()


def _traced(function: Callable[..., Any], dtype: Any, count: int = 1) -> Any:
    return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((2,), dtype)] * count)


def _smooth_bodies(dtype: Any) -> Iterable[Any]:
    for function in _SMOOTH:
        try:
            traced = _traced(function, dtype)
        except (TypeError, ValueError):  # not for this dtype
            continue
        rules = (e for e in jaxprs.equations(traced) if e.primitive.name in jaxprs.CUSTOM_RULES)
        if (rule := next(rules, None)) is not None:
            yield jaxprs.body(rule)


def is_smooth(body: Any) -> bool:
    """Whether this is the body of one of JAX's custom rules for a smooth function."""
    if body not in _verdicts:
        dtypes = [v.aval.dtype for v in jaxprs.opened(body).outvars]
        known = _smooth_bodies(dtypes[0]) if len(dtypes) == 1 else ()
        _verdicts[body] = any(expressions.are_one_formula(body, other) for other in known)
    return _verdicts[body]


def is_hypot(equation: Any) -> bool:
    """The name only spares other calls the comparison."""
    if equation.primitive.name != "jit" or equation.params["name"] != "hypot":
        return False
    if len(equation.invars) != 2 or len(equation.outvars) != 1:
        return False
    dtype = equation.outvars[0].aval.dtype
    return jnp.issubdtype(dtype, jnp.floating) and expressions.are_one_formula(
        jaxprs.body(equation), _traced(jnp.hypot, dtype, 2)
    )
