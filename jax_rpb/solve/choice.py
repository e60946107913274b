"""The plan of a solve: which method starts it, and which may take it over."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax_rpb.core.method import Method
from jax_rpb.inexactness import AUTO
from jax_rpb.multipliers.newton import Newton, cost
from jax_rpb.multipliers.newton.problem import problem_of
from jax_rpb.multipliers.split import Split
from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle
from jax_rpb.solve.constraints.penalty import derived
from jax_rpb.solve.constraints.stages import ExactPenalty
from jax_rpb.solve.plan import (
    Phase,
    Plan,
    first_settings,
    if_over_budget,
    if_stalled,
    if_undecided,
    if_unfinished,
    main_settings,
)
from jax_rpb.solve.step.settings import Settings, checked_settings

FEW_VARIABLES = 100  # up to which a bundle needs the fewer evaluations
# A bundle that is making progress ends within this many evaluations, and so many for each variable.
BUNDLE_BUDGET, BUNDLE_BUDGET_EACH = 300, 50
# On curved kinks, with no more than a few for each variable, it gets the first digits sooner.
SHORT_BUDGET, FEW_KINKS_EACH = 150, 4
# In operations of a matrix product: the most that a step of `Newton` may cost, and what any step
# of a first-order method does beside its evaluation.
DEAREST_STEP, STEP_OVERHEAD = 8e9, 2e6
MOST_UNCONSTRAINED = 1000  # variables
FEW_BOUNDS = 20  # variables, past which bounds or a recurrence make the bundle slower than `Newton`
NEWTON_BUDGET, USUAL_NEWTON_STEPS = 1000, 40
USUAL_SPLIT = 500  # evaluations on a well-conditioned loss, which need not compile `Newton` too
SINGLE_EPS = 2.0**-23


class Choice(NamedTuple):
    plan: Plan
    reason: str  # for its first method


def _is_exact_enough(oracle: Oracle, settings: Settings) -> bool:
    """Multipliers magnify errors, and line searches need values that can be compared.

    Errors of unknown size may be none. If there are any, the bundle takes over from the stall.
    """
    coarse = oracle.layout.eps > SINGLE_EPS or oracle.outputs[0].dtype.itemsize < 4
    return (settings.noise is None or settings.method._noise == AUTO) and not coarse


def _bundle_budget(reading: kinks.Reading, size: int) -> int | None:
    """The evaluations that the bundle has before `Split` takes over. None if that is no help."""
    count = sum(math.prod(kink.shape) for kink in reading.multipliers)
    if size > FEW_VARIABLES and count > (FEW_VARIABLES if reading.opaque else 0):
        return SHORT_BUDGET if reading.curved and count <= FEW_KINKS_EACH * size else 0
    return BUNDLE_BUDGET + BUNDLE_BUDGET_EACH * size if reading.curved else None


def _with_method(settings: Settings, method: Method[Any], tol: Any) -> Settings:
    return checked_settings(settings.layout, method, tol, settings.max_evals, None, settings.box)


def _first_order(
    oracle: Oracle,
    bundle: Settings,
    method: Method[Any] | None,
    tol: Any,
    read: Callable[[Oracle], kinks.Reading] = kinks.read,
) -> Choice:
    """The bundle ends each of these, since it takes any loss."""
    forced = isinstance(method, Split)
    if not (forced or method is None) or not _is_exact_enough(oracle, bundle):
        return Choice((Phase(bundle),), "its values are noisy, or in half precision")
    budget = 0 if forced else _bundle_budget(read(oracle), oracle.layout.size)
    if budget is None:
        is_small = oracle.layout.size <= FEW_VARIABLES
        reason = f"it has at most {FEW_VARIABLES} variables" if is_small else "few kinks were read"
        return Choice((Phase(bundle),), reason)
    split = dataclasses.replace(
        _with_method(bundle, Split._of(oracle), tol), payload=oracle.payload
    )
    if budget:
        fallback = Phase(bundle, condition=if_stalled)
        plan = Phase(bundle, budget), Phase(split, condition=if_over_budget), fallback
        return Choice(plan, f"it is the quicker on curved kinks, for {budget} evaluations")
    if not read(oracle).opaque:
        # The bundle is then seldom reached, which is not worth the memory of a subspace.
        lean = dataclasses.replace(bundle.method, _rank=0)  # type: ignore[type-var]
        bundle = dataclasses.replace(bundle, method=lean)
    reason = f"it has over {FEW_VARIABLES} variables, and kinks that were read"
    return Choice((Phase(split), Phase(bundle, condition=if_stalled)), reason)


def _is_affordable(oracle: Oracle, settings: Settings) -> bool:
    """Without constraints there is a good way that needs no matrix, so it must be a small one."""
    has_room = oracle.is_constrained or oracle.layout.size <= MOST_UNCONSTRAINED
    if not (has_room and _is_exact_enough(oracle, settings)):
        return False
    if (found := cost.cost_of(oracle)) is None:
        return False
    return found.step <= DEAREST_STEP and cost.refusal(oracle) is None


def newton_can_finish(oracle: Oracle, settings: Settings) -> bool:
    """Wherever another method could."""
    return _is_affordable(oracle, settings) and problem_of(oracle).epigraph.always_fits


def _newton_alone(oracle: Oracle, bundle: Settings, tol: Any) -> Plan:
    reason = cost.refusal(oracle) if bundle.noise is None else "it has noise"
    if reason is not None:
        raise ValueError(f"rpb.Newton() cannot take this loss: {reason}. Leave method out.")
    return (Phase(_with_method(bundle, Newton._of(oracle), tol)),)


def _split_then_newton(oracle: Oracle, plan: Plan, tol: Any) -> Plan:
    """`Split` is the quicker unless the loss is badly conditioned, which nothing shows beforehand.

    So it may spend what `Newton` would, and hands over if that is not enough.
    """
    split, found = first_settings(plan), cost.cost_of(oracle)
    assert found is not None
    each = found.evaluation + cost.PRODUCT_SPEED * oracle.layout.size**2 / 4 + STEP_OVERHEAD
    budget = max(round(USUAL_NEWTON_STEPS * found.step / each), USUAL_SPLIT)
    newton = Phase(_with_method(split, Newton._of(oracle), tol), NEWTON_BUDGET, if_unfinished)
    return Phase(split, budget), newton, Phase(split, condition=if_unfinished), *plan[1:]


def _newton_then(oracle: Oracle, plan: Plan, tol: Any) -> Plan:
    newton = Phase(_with_method(main_settings(plan), Newton._of(oracle), tol), NEWTON_BUDGET)
    condition = if_undecided if oracle.is_constrained else if_unfinished
    return newton, dataclasses.replace(plan[0], condition=condition), *plan[1:]


def _reason_for_newton(oracle: Oracle, bundle: Settings) -> str | None:
    """To start the solve."""
    if oracle.is_constrained:
        return "it has constraints" if _is_affordable(oracle, bundle) else None
    if oracle.layout.size <= FEW_BOUNDS or not _is_exact_enough(oracle, bundle):
        return None
    reading, size = kinks.read(oracle), oracle.layout.size
    is_bounded = bundle.box is not None and _bundle_budget(reading, size) != 0
    if reading.opaque or not (is_bounded or reading.is_rollout):
        return None
    feature = "bounds" if is_bounded else "a recurrence with kinks"
    reason = f"it has {feature} and over {FEW_BOUNDS} variables"
    return reason if newton_can_finish(oracle, bundle) else None


def _newton_suffices(oracle: Oracle) -> bool:
    """If the problem is convex. With cones it may stall just short of proving infeasibility."""
    epigraph, form = problem_of(oracle).epigraph, problem_of(oracle).form
    return epigraph.always_fits and not (form.is_in_doubt or (form.norms and form.constraints))


def _unconstrained(
    oracle: Oracle, bundle: Settings, method: Method[Any] | None, tol: Any
) -> Choice:
    plan, reason = _first_order(oracle, bundle, method, tol)
    if method is None and isinstance(first_settings(plan).method, Split):
        reading = kinks.read(oracle)
        if not (reading.opaque or reading.curved) and newton_can_finish(oracle, bundle):
            plan = _split_then_newton(oracle, plan, tol)
    return Choice(plan, reason)


def _penalised(
    oracle: Oracle, bundle: Settings, method: Method[Any] | None, tol: Any, is_first: bool
) -> Choice:
    own_kinks, count = derived(oracle).own_kinks, oracle.outputs[2].values.size

    def read(penalised: Oracle) -> kinks.Reading:
        """The penalty's guard against -inf is no kink that was left unread."""
        return dataclasses.replace(kinks.read(penalised), opaque=own_kinks.opaque)

    settings = dataclasses.replace(bundle, payload=count)
    stage, reason = _first_order(derived(oracle).penalised.oracle, settings, method, tol, read)
    plan = (Phase(ExactPenalty(stage, bundle.tol, is_first)),)
    return Choice(plan, f"{reason}. An exact penalty takes the constraints")


def plan_for(
    oracle: Oracle, bundle: Settings, method: Method[Any] | None, tol: Any, is_convex_in_form: bool
) -> Choice:
    """`method` and `tol` are the caller's. The last is false where a fallback costs nothing."""
    if isinstance(method, Newton):
        return Choice(_newton_alone(oracle, bundle, tol), "it was asked for")
    reason = None if method else _reason_for_newton(oracle, bundle)
    if reason is None and oracle.is_constrained:
        return _penalised(oracle, bundle, method, tol, is_first=True)
    if reason is None:
        return _unconstrained(oracle, bundle, method, tol)
    reason += ", and its matrix is affordable"
    if is_convex_in_form and bundle.noise is None and _newton_suffices(oracle):
        return Choice((Phase(_with_method(bundle, Newton._of(oracle), tol)),), reason)
    if oracle.is_constrained:
        fallback = _penalised(oracle, bundle, None, tol, is_first=False)
    else:
        fallback = _first_order(oracle, bundle, None, tol)
    return Choice(_newton_then(oracle, fallback.plan, tol), reason)


def misses_kinks(oracle: Oracle, bundle: Settings, method: Method[Any] | None) -> bool:
    """Whether the plan could have been better, had they all been read."""
    reads = method is None or isinstance(method, Split | Newton)
    if oracle.supplies_subgradient or not (reads and _is_exact_enough(oracle, bundle)):
        return False
    found = kinks.rewritten(oracle, oracle.is_constrained)
    return isinstance(found, str) or found.opaque


def why_not_newton(oracle: Oracle) -> str:
    """For a problem with constraints."""
    return cost.refusal(oracle) or "its steps would cost too much"
