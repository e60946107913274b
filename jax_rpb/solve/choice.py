"""The plan of a solve: which method starts it, and which may take it over."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax_rpb.core.method import Method
from jax_rpb.inexactness import AUTO
from jax_rpb.multipliers.newton import Newton, cost
from jax_rpb.multipliers.newton.design import Design, design_of
from jax_rpb.multipliers.split import Split
from jax_rpb.program import kinks, sharding
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree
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
    settings_in,
)
from jax_rpb.solve.step.settings import Settings, checked_settings

FEW_VARIABLES = 100  # up to which a bundle needs the fewer evaluations
# A bundle that is making progress ends within this many evaluations, and so many for each variable.
BUNDLE_BUDGET, BUNDLE_BUDGET_EACH = 300, 50
# On curved kinks, with no more than a few for each variable, it gets the first digits sooner.
SHORT_BUDGET, FEW_KINKS_EACH = 150, 4
# In operations of a matrix product: the most that a step of `Newton` may cost, and what a step
# of `Split` does beside its evaluation: in all, and for each variable and kink.
DEAREST_STEP, STEP_OVERHEAD, SPLIT_ENTRY = 8e9, 2e6, 200
MOST_UNCONSTRAINED = 1000  # variables
FEW_BOUNDS = 20  # variables, past which bounds or a recurrence make the bundle slower than `Newton`
NEWTON_BUDGET = 1000
USUAL_NEWTON_STEPS, WITH_CONES = 40, 3  # and the factor by which cones make them more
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


def _affordable(oracle: Oracle, parameters: Parameters | None, settings: Settings) -> Design | str:
    """Without constraints `Split` does well with no matrix, so a dense one must be small."""
    if not _is_exact_enough(oracle, settings):
        return "its values are noisy, or in half precision"
    may_be_dense = oracle.is_constrained or oracle.layout.size <= MOST_UNCONSTRAINED
    return design_of(oracle, parameters, DEAREST_STEP, may_be_dense)


def _finishing(oracle: Oracle, parameters: Parameters | None, settings: Settings) -> Design | str:
    """One that can finish wherever another method could."""
    design = _affordable(oracle, parameters, settings)
    fits = isinstance(design, str) or design.problem.epigraph.always_fits
    return design if fits else "it has kinks that are not plain"


def newton_for_derivative(oracle: Oracle, plan: Plan, must_probe: bool) -> Newton | None:
    """It must be the plan's own, if that has one, since it goes on from that one's state."""
    main, methods = main_settings(plan), (settings.method for settings in settings_in(plan))
    own = next((method for method in methods if isinstance(method, Newton)), None)
    if own is None:
        design = "it must probe" if must_probe else _finishing(oracle, None, main)
        return None if isinstance(design, str) else Newton._of(design)
    fits = own is main.method or (not must_probe and own._problem(oracle).epigraph.always_fits)
    return own if fits else None


def _newton_alone(oracle: Oracle, parameters: Parameters, bundle: Settings, tol: Any) -> Plan:
    design = design_of(oracle, parameters) if bundle.noise is None else "it has noise"
    if isinstance(design, str):
        raise ValueError(f"rpb.Newton() cannot take this loss: {design}. Leave method out.")
    return (Phase(_with_method(bundle, Newton._of(design), tol)),)


def _worth(design: Design) -> float:
    """The evaluations of `Split` that cost what a solve by `Newton` usually does."""
    oracle, form = design.problem.oracle, design.problem.form
    each = cost.of_evaluation(oracle) + STEP_OVERHEAD + SPLIT_ENTRY * (form.unknowns + form.groups)
    each += (form.unknowns <= MOST_UNCONSTRAINED) * cost.PRODUCT_SPEED * form.unknowns**2 / 4
    return USUAL_NEWTON_STEPS * (WITH_CONES if form.norms else 1) * design.cost.step / each


def _split_then_newton(design: Design, plan: Plan, tol: Any) -> Plan:
    """`Split` is the quicker unless the loss is badly conditioned, which nothing shows beforehand.

    So it may spend what `Newton` would, and hands over if that is not enough.
    """
    split, budget = first_settings(plan), max(round(_worth(design)), USUAL_SPLIT)
    newton = Phase(_with_method(split, Newton._of(design), tol), NEWTON_BUDGET, if_unfinished)
    return Phase(split, budget), newton, Phase(split, condition=if_unfinished), *plan[1:]


def _reason_for_newton(oracle: Oracle, bundle: Settings) -> str | None:
    """To start a solve without constraints, if it is affordable."""
    if oracle.layout.size <= FEW_BOUNDS or not _is_exact_enough(oracle, bundle):
        return None
    reading, size = kinks.read(oracle), oracle.layout.size
    is_bounded = bundle.box is not None and _bundle_budget(reading, size) != 0
    if reading.opaque or not (is_bounded or reading.is_rollout):
        return None
    feature = "bounds" if is_bounded else "a recurrence with kinks"
    return f"it has {feature} and over {FEW_BOUNDS} variables"


def _newton_suffices(design: Design) -> bool:
    """If the problem is convex.

    With cones it may stall just short of proving infeasibility. Curved defects are not convex.
    """
    epigraph, form = design.problem.epigraph, design.problem.form
    may_fail = (form.norms and form.stated) or (epigraph.defects and not form.rows_are_affine)
    return epigraph.always_fits and not (form.is_in_doubt or may_fail)


def _newton_first(
    design: Design, bundle: Settings, tol: Any, may_be_alone: bool, fallback: Callable[[], Choice]
) -> Plan:
    newton = _with_method(bundle, Newton._of(design), tol)
    if may_be_alone and _newton_suffices(design):
        return (Phase(newton),)
    condition = if_undecided if design.problem.oracle.is_constrained else if_unfinished
    second, *rest = fallback().plan
    return Phase(newton, NEWTON_BUDGET), dataclasses.replace(second, condition=condition), *rest


def _passed_over(choice: Choice, reason: str) -> Choice:
    return choice._replace(reason=f"{choice.reason}. Newton is passed over: {reason}")


def _unconstrained(
    oracle: Oracle,
    parameters: Parameters | None,
    bundle: Settings,
    tol: Any,
    may_be_alone: bool,
    is_plain: bool,
) -> Choice:
    """By default."""
    others, reason = _first_order(oracle, bundle, None, tol), _reason_for_newton(oracle, bundle)
    if reason is None:
        is_split = isinstance(first_settings(others.plan).method, Split)
        if not is_split or kinks.read(oracle).opaque or kinks.read(oracle).curved:
            return others
    if isinstance(design := _finishing(oracle, parameters, bundle), str):
        return _passed_over(others, design)
    # A first-order step carries a change no further than to the next variable.
    if reason is None and design.structure and design.structure.diameter >= _worth(design):
        reason = "its variables make a long chain"
    if reason is None and not is_plain and oracle.layout.size > MOST_UNCONSTRAINED:
        return others  # every phase is compiled, and `Newton` would double that wait for most
    if reason is None:
        return others._replace(plan=_split_then_newton(design, others.plan, tol))
    plan = _newton_first(design, bundle, tol, may_be_alone, lambda: others)
    return Choice(plan, _with_matrix(reason, design))


def _with_matrix(reason: str, design: Design) -> str:
    return f"{reason}, and its {'sparse' if design.structure else 'dense'} matrix is affordable"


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
    loss: Loss,
    x0: PyTree,
    bundle: Settings,
    method: Method[Any] | None,
    tol: Any,
    is_plain: bool,
    is_convex_in_form: bool,
) -> Choice:
    """`method` and `tol` are the caller's. The last is false where a fallback costs nothing."""
    oracle, parameters = loss.program.oracle, loss.parameters
    if isinstance(method, Newton):
        return Choice(_newton_alone(oracle, parameters, bundle, tol), "it was asked for")
    if method is not None:
        if oracle.is_constrained:
            return _penalised(oracle, bundle, method, tol, is_first=True)
        return _first_order(oracle, bundle, method, tol)
    may_be_alone = is_convex_in_form and bundle.noise is None
    if not oracle.is_constrained:
        # A sparse factor would gather x, which the other methods leave sharded.
        known = None if sharding.is_on_a_mesh(x0) else parameters
        return _unconstrained(oracle, known, bundle, tol, may_be_alone, is_plain)
    if isinstance(design := _affordable(oracle, parameters, bundle), str):
        return _passed_over(_penalised(oracle, bundle, None, tol, is_first=True), design)
    fallback = functools.partial(_penalised, oracle, bundle, None, tol, is_first=False)
    plan = _newton_first(design, bundle, tol, may_be_alone, fallback)
    return Choice(plan, _with_matrix("it has constraints", design))


def misses_kinks(oracle: Oracle, bundle: Settings, method: Method[Any] | None) -> bool:
    """Whether the plan could have been better, had they all been read."""
    reads = method is None or isinstance(method, Split | Newton)
    if oracle.supplies_subgradient or not (reads and _is_exact_enough(oracle, bundle)):
        return False
    found = kinks.rewritten(oracle, oracle.is_constrained)
    return isinstance(found, str) or found.opaque
