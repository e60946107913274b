"""The rule for each operation. One that has none may curve either way."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jax_rpb.program.convexity import identities, signs, traits
from jax_rpb.program.convexity.signs import ALWAYS, ANY, NEVER, POSITIVE, ZERO, About, Maybe, Signs
from jax_rpb.program.convexity.traits import UNKNOWN, Quadratic, Rule, Traits, composed, summed
from jax_rpb.program.kinks import branches, library, operations, spellings
from jax_rpb.program.kinks.forms import Choice, Kink, Support, prepared, working_dtype
from jax_rpb.program.kinks.graph import Graph
from jax_rpb.program.kinks.nodes import ENTRIES, EXITS, Node
from jax_rpb.program.kinks.sets import Eigenvalues, Interval, Simplex, SingularValues

_ONE = Traits(POSITIVE, ZERO, NEVER)


def _exponential(inner: Traits) -> Traits:
    found = composed(POSITIVE, POSITIVE, POSITIVE, inner)
    return found._replace(log_bends_down=inner.curvature.negative)


def _log_of_one_plus(inner: Traits) -> Traits:
    return traits.logarithm(summed(inner, _ONE), inner.value)


def _sigmoid(inner: Traits) -> Traits:
    return composed(inner.value, -inner.value, POSITIVE, inner)


_ENTRYWISE: dict[str, Callable[[Traits], Traits]] = {
    "exp": _exponential,
    "exp2": _exponential,
    "expm1": lambda inner: composed(inner.value, POSITIVE, POSITIVE, inner),
    "cosh": lambda inner: summed(_exponential(inner), _exponential(inner.times(-POSITIVE))),
    "log": traits.logarithm,
    "log1p": _log_of_one_plus,
    "logistic": lambda inner: _sigmoid(inner)._replace(value=POSITIVE),
} | dict.fromkeys(("tanh", "erf", "atan"), _sigmoid)
_EXTREMES = dict.fromkeys(("cummax", "reduce_window_max", "scatter-max"), POSITIVE)
_EXTREMES |= dict.fromkeys(("cummin", "reduce_window_min", "scatter-min"), -POSITIVE)
_SMOOTH = {"logaddexp": POSITIVE, "logaddexp2": POSITIVE, "log_ndtr": -POSITIVE}
_SMOOTH |= {"cumlogsumexp": POSITIVE}


def _numbers(node: Node) -> tuple[Node, ...] | None:
    """Its operands but for the indices and masks, unless one of those depends on x."""
    others = (a for a in node.inputs if not a.is_inexact and a.aval is not None)
    if any(operand.varies for operand in others):
        return None
    return tuple(a for a in node.inputs if a.is_inexact or a.aval is None)


def _weights(node: Node) -> Signs | None:
    """The signs of its coefficients, if it is linear in the one operand that varies."""
    first, last = node.inputs[0], node.inputs[-1]  # any between are indices
    if sum(operand.varies for operand in node.inputs) != 1:
        return None
    if node.op in operations.BILINEAR or (node.op == "div" and first.varies):
        is_matrix = node.op not in ("mul", "div") and len(node.shape) > 0
        about = About.MATRIX if is_matrix else About.DATA
        return signs.of_data(last if first.varies else first, about=about)
    return ANY if operations.solves_for_last(node) and last.varies else None


def _linear(node: Node) -> Rule | None:
    if (operands := _numbers(node)) is None:
        return None
    is_complex = any(a.is_inexact and not a.is_real for a in (node, *operands))
    if node.op in operations.SUMS or node.op in operations.COMPLEX_LINEAR:
        weights = [POSITIVE] * len(operands)
    elif node.op in ("neg", "sub"):
        weights = [POSITIVE, -POSITIVE][-len(operands) :]
    elif (found := _weights(node)) is not None:
        operands, weights = tuple(a for a in operands if a.varies), [found]
    else:
        return None

    def combine(*terms: Traits) -> Traits:
        found = summed(*map(Traits.times, terms, weights))
        return found.times(ANY) if is_complex else found

    return Rule(operands, combine, is_linear=True)


def _square(found: identities.Scaled) -> Rule:
    def combine(inner: Traits) -> Traits:
        weights = signs.product(map(signs.of_data, found.weights))
        quadratic = Quadratic.SQUARES if inner.is_affine else Quadratic.NONE
        return traits.power(inner, 2).times(weights)._replace(quadratic=quadratic)

    return Rule((found.base,), combine)


def _product(*factors: Traits) -> Traits:
    value = signs.product(factor.value for factor in factors)
    if all(factor.is_affine for factor in factors):
        return Traits(value, ZERO, quadratic=Quadratic.PRODUCTS)
    return Traits(value, ANY)


def _entropy(found: identities.Scaled) -> Rule:
    weights = signs.product(map(signs.of_data, found.weights))
    return Rule((found.base,), lambda a: composed(ANY, weights, ANY, a)._replace(is_partial=True))


def _of_products(node: Node) -> Rule | None:
    if found := identities.square(node):
        return _square(found)
    if node.op == "div" and not node.inputs[0].varies and node.is_real:
        weights = signs.of_data(node.inputs[0])
        return Rule(node.inputs[1:], lambda inner: traits.power(inner, -1).times(weights))
    if node.exponent == 2:  # of complex numbers
        return Rule(node.inputs[:1] * 2, _product)
    if node.op not in operations.BILINEAR or len(factors := _numbers(node) or ()) != 2:
        return None
    if not all(factor.varies for factor in factors):
        return None
    return _entropy(found) if (found := identities.entropy(node)) else Rule(factors, _product)


def _p_norm(found: identities.Scaled, p: float) -> Rule:
    def combine(inner: Traits) -> Traits:
        doubt = signs.product(map(signs.of_data, found.weights)).negative
        doubt |= inner.value.negative if p % 2 else NEVER
        return composed(POSITIVE, POSITIVE, inner.value, inner).unless(doubt)

    return Rule((found.base,), combine)


def _of_powers(node: Node) -> Rule | None:
    if found := identities.p_norm(node):
        return _p_norm(*found)
    if (p := node.exponent) is not None:
        return Rule(node.inputs[:1], lambda inner: traits.power(inner, p))
    if node.op != "pow" or all(operand.varies for operand in node.inputs):
        return None
    base, exponent = node.inputs
    if not base.varies:
        rate, doubt = signs.of_data(base, level=1), signs.of_data(base).negative
        return Rule((exponent,), lambda inner: _exponential(inner.times(rate)).unless(doubt))
    slope = signs.of_data(exponent)
    own = slope * signs.of_data(exponent, level=1)

    def combine(inner: Traits) -> Traits:
        value = POSITIVE + signs.any_if(inner.value.negative)
        return composed(value, own, slope, inner).unless(inner.value.negative)

    return Rule((base,), combine)


def _guard(node: Node) -> Rule | None:
    """A `where` that makes a function infinite or NaN outside its domain."""
    if node.op != "select_n" or len(node.inputs) != 3 or not node.inputs[0].varies:
        return None
    test, *cases = node.inputs
    place = int(cases[1].varies)
    outside, inequalities = cases[1 - place].number, identities.inequalities(test, bool(place))
    if outside is None or math.isfinite(outside) or inequalities is None:
        return None

    def combine(inside: Traits, *sides: Traits) -> Traits:
        doubt = NEVER
        for one, larger, smaller in zip(inequalities, sides[::2], sides[1::2], strict=True):
            can_fail = ALWAYS if one.is_strict else larger.value.negative | smaller.value.positive
            bends = larger.curvature.positive | smaller.curvature.negative
            doubt |= can_fail if larger.is_partial or smaller.is_partial else can_fail & bends
        edge = signs.of_number(outside)
        found = Traits(inside.value + edge, inside.curvature + edge, is_partial=True)
        return found.unless(doubt)

    return Rule((cases[place], *(side for one in inequalities for side in one[:2])), combine)


def _choice(graph: Graph, node: Node, kink: Choice) -> Rule:
    if callable(decide := kink.sign):

        def apply(*values: Any) -> Any:
            return jnp.asarray(decide(*prepared(values, working_dtype(node))))

        sign = signs.of_data(graph.add(Node("weights", kink.arguments[3:], node.aval, apply)))
    else:
        sign = signs.of_number(decide)

    def combine(a: Traits, b: Traits) -> Traits:
        """A maximum is negative only where both are."""
        either = a.value + b.value
        positive = (a.value.positive & b.value.positive) | (sign.positive & either.positive)
        negative = (a.value.negative & b.value.negative) | (sign.negative & either.negative)
        value = either if callable(decide) else Signs(positive, negative)
        return traits.extreme(sign, a, b)._replace(value=value)

    return Rule(kink.arguments[:2], combine)


def _support(kink: Support) -> Rule:
    sign, doubt = (
        signs.of_number(kink.sign),
        signs.total(map(signs.of_data, kink.provisos)).negative,
    )

    def combine(*arguments: Traits) -> Traits:
        inner = summed(*arguments)
        if isinstance(kink.over, Eigenvalues | SingularValues):
            value = sign if isinstance(kink.over, SingularValues) else ANY
            return composed(value, sign, ANY, inner)
        if (
            isinstance(kink.over, Simplex) or kink.clips
        ):  # it rises with z, a multiple of its argument
            slope = signs.of_number(float(kink.z(1.0)))
            return composed(sign if kink.clips else slope * inner.value, sign, slope, inner)
        own = (composed(sign, sign, sign * one.value, one) for one in arguments)
        found = summed(*own).unless(doubt)
        is_modulus = isinstance(kink.over, Interval)  # which changes nothing that has a logarithm
        return found._replace(log_bends_down=inner.log_bends_down) if is_modulus else found

    return Rule(tuple(argument for argument in kink.arguments if argument.varies), combine)


def _defined_everywhere(rule: Rule) -> Rule:
    """For an operation that may turn a NaN into a number."""

    def combine(*operands: Traits) -> Traits:
        return UNKNOWN if any(one.is_partial for one in operands) else rule.combine(*operands)

    return rule._replace(combine=combine)


def _same_as(node: Node, doubt: Callable[..., Maybe] = lambda: NEVER, *others: Node) -> Rule:
    return Rule((node, *others), lambda own, *rest: own.unless(doubt(*rest)))


class Rules:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._branches = graph, branches.written_with_branches(graph)

    def _kink(self, node: Node) -> Rule | None:
        found: Kink | Node | None = self._branches.get(node) or spellings.spelled(self._graph, node)
        if found is None:
            return None
        if isinstance(found, Node):
            rule = _same_as(found)
        else:
            assert isinstance(found, Choice | Support)
            rule = (
                _choice(self._graph, node, found) if isinstance(found, Choice) else _support(found)
            )
        drops = node in self._branches or node.op in ("reduce_sum", "slice", "part")
        return _defined_everywhere(rule) if drops else rule

    def _identity(self, node: Node) -> Rule | None:
        if same := identities.unshifted(self._graph, node):
            return _same_as(same)
        if guarded := identities.guarded_entropy(node):
            product, factor = guarded
            if factor is None:
                return _same_as(product)
            return _same_as(product, lambda a: a.value.negative, factor)
        if softplus := identities.softplus(node):
            z, terms = softplus

            def with_others(inner: Traits, *others: Traits) -> Traits:
                weights = (signs.of_number(sign) for sign, _ in terms)
                own = composed(POSITIVE, POSITIVE, POSITIVE, inner)
                return summed(own, *map(Traits.times, others, weights))

            return Rule((z, *(term for _, term in terms)), with_others)
        if huber := identities.huber(node):
            scale, slopes = signs.of_number(huber[0]), signs.of_data(huber[2])

            def of_size(inner: Traits) -> Traits:
                slope = Signs(inner.value.positive, inner.value.negative | slopes.negative)
                value = POSITIVE + signs.any_if(slopes.negative)
                return composed(value, POSITIVE, slope, inner).times(scale)

            return Rule(huber[1:2], of_size)
        return None

    def of(self, node: Node) -> Rule:
        """For a node that depends on x, but is not x."""
        found = None
        if node.slopes and node.is_real and node.aval.size:
            found = self._identity(node) or self._kink(node) or _guard(node)
        if node.slopes and not found:
            found = _linear(node) or _of_products(node) or _other(node)
        return found or Rule(node.inputs, lambda *_: UNKNOWN)


def _other(node: Node) -> Rule | None:
    if node.op in ENTRIES or node.op in EXITS:
        return Rule(node.sources, summed)
    operands = _numbers(node)
    if operands is None or not all(operand.is_real for operand in operands):
        return None
    if node.op in _ENTRYWISE:
        return Rule(operands, _ENTRYWISE[node.op])
    if node.op in _EXTREMES:
        return Rule(operands, lambda *entries: traits.extreme(_EXTREMES[node.op], *entries))
    is_rule = operations.is_smooth_rule(node.params)
    name = library.smooth_function(node.params["call_jaxpr"]) if is_rule else node.op
    if name not in _SMOOTH:
        return _of_powers(node)
    sign = _SMOOTH[name]

    def combine(*entries: Traits) -> Traits:
        below = signs.product(signs.any_if(entry.value.negative) for entry in entries).negative
        value = Signs(ALWAYS, below) if sign == POSITIVE else sign
        return traits.extreme(sign, *entries)._replace(value=value)

    return Rule(operands, combine)
