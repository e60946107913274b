"""Whether two programs compute their results in the same way, however their calls are nested."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jax_rpb.program import jaxprs

# What tells an equation's operation from others. None for one that passes its operand on.
Label = Callable[[Any], Hashable | None]

_SPREADS = ("broadcast_in_dim", "convert_element_type", "copy", "pvary", "retype")


def _exact(equation: Any) -> Hashable:
    return equation.primitive, jaxprs.key_of(equation.params)


def _of_any_shape(equation: Any) -> Hashable | None:
    name = equation.primitive.name
    return None if name in (*_SPREADS, "transpose") else name


def _number(program: Any, operands: Sequence[int], label: Label, known: dict[Any, int]) -> Any:
    """Value numbering: equal operations on equal operands get one number."""

    def number(*expression: Hashable) -> int:
        return known.setdefault(expression, len(known))

    def of(atom: Any) -> int:
        if isinstance(atom, Literal):
            aval: Any = atom.aval
            return number(aval.dtype, np.asarray(atom.val).tobytes())
        return numbers[atom]

    inner = jaxprs.opened(program)
    numbers = dict(zip(inner.invars, operands, strict=True))
    constants = map(jaxprs.key_of, getattr(program, "consts", ()))
    numbers.update(zip(inner.constvars, map(number, constants), strict=True))
    for equation in inner.eqns:
        results = inputs = list(map(of, equation.invars))
        if equation.primitive.name in (*jaxprs.CALLS, *jaxprs.CUSTOM_RULES):
            results = _number(jaxprs.body(equation), inputs, label, known)
        elif (operation := label(equation)) is not None:
            whole = number(operation, *inputs)
            results = [number(whole, place) for place in range(len(equation.outvars))]
        numbers.update(zip(equation.outvars, results, strict=True))
    return list(map(of, inner.outvars))


def _agree(one: Any, other: Any, label: Label) -> bool:
    known = dict[Any, int]()

    def results(program: Any) -> list[int]:
        return _number(program, range(-len(jaxprs.opened(program).invars), 0), label, known)

    return results(one) == results(other)


def are_the_same(one: Any, other: Any) -> bool:
    return _agree(one, other, _exact)


def are_one_formula(one: Any, other: Any) -> bool:
    """Apart from shapes, axes and casts, so that `vmap` makes no difference."""
    return _agree(one, other, _of_any_shape)
