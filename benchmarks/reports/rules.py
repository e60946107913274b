"""What each of `Adaptive`'s rules buys: the planted problems, solved without it."""

import contextlib
import functools
import itertools
import pkgutil
from collections.abc import Callable, Collection
from math import inf
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import geometric_mean, table
from benchmarks.problems import planted
from jax_rpb import numerics
from jax_rpb.bundle.adaptive import curvature, pieces, proximity
from jax_rpb.program import internals
from jax_rpb.solve.step.advance import advance
from jax_rpb.solve.step.state import State

COUNTS = {3: 1200, 12: 320, 300: 40}  # of problems, by size. The last starts with a diagonal metric
FIRST_SEED = 100_000  # the rules were chosen on lower ones
BUDGET = 2000

_after_serious, _in_proportion = proximity.factor_after_serious, proximity.in_proportion

# For each rule, the values of names in `bundle/adaptive` or `core/scales` that leave it out.
SWITCHES: dict[str, dict[str, Any]] = {
    "nothing, with the descent test 1% harder": {"descent.DESCENT": 0.0636},
    "nothing, with it 1% easier": {"descent.DESCENT": 0.0624},
    "eta convexifies at the trial point": {
        "proximity.eta_at_trial": lambda eta, *_: proximity.ETA_DECAY * eta
    },
    "eta decays": {"proximity.ETA_DECAY": 1.0},
    "eta has a least value": {"proximity.LEAST_ETA": 0.0},
    "which is lower in more variables": {
        "proximity.in_proportion": lambda eta, mu, _: _in_proportion(eta, mu, 2)
    },
    "mu keeps up with eta": {"proximity.MU_PER_ETA": 0.0},
    "a serious step lowers mu": {"proximity.SERIOUS_FACTOR": 1.0},
    "an all but exact one more so": {"proximity.EXACT_POWER": 0.0},
    "mu follows a piece's curvature": {"proximity.CURVATURE_SHARE": 0.0},
    "a rise raises mu": {"proximity.RISE_SHARE": 0.0},
    "a good step lowers mu, if diagonal": {"proximity.GOOD_GAIN": inf},
    "but not after a null step": {
        "proximity.factor_after_serious": lambda gain, _, dilates: _after_serious(gain, 0, dilates)
    },
    "an overshoot raises mu, if diagonal": {"proximity.LARGE_RISE_SHARE": 0.0},
    "a rise across kinks raises mu, if diagonal": {"proximity.TIGHTENING": 0.0},
    "an unusable answer raises mu": {"proximity.UNUSABLE_FACTOR": 1.0},
    "mu keeps the dual solvable": {"proximity.DUAL_DIGITS": 0.0},
    "a huge value gives no cut": {"descent.OVERFLOW_POWER": 100.0},
    "the BFGS update": {"curvature._secant": lambda step, *_: (0 * step, 0 * step)},
    "only within one piece": {"curvature.ASYMMETRY_DISCOUNT": 0.0, "pieces.SAME_PIECE": inf},
    "more strictly if the bundle is short": {"pieces.SAME_PIECE_IF_SHORT": pieces.SAME_PIECE},
    "from the nearest cut": {"pieces.NEARNESS": 0.0},
    "lower after null steps": {"curvature.NULL_RANGE": curvature.SERIOUS_RANGE},
    "capped across the step": {"curvature.LARGEST_ACROSS": 1e12},
    "the dilation": {"curvature.DILATION": 0.0, "curvature.DILATION_IF_SHORT": 0.0},
    "more if the bundle is short": {"curvature.DILATION_IF_SHORT": curvature.DILATION},
    "less after serious steps": {"curvature.SERIOUS_CANCELLATION": curvature.NULL_CANCELLATION},
    "a diagonal metric learns": {"curvature.DIAGONAL_SHARE": 0.0},
    "by capped changes": {"curvature.LARGEST_CHANGE": inf},
    "and forgets": {"curvature.REVERSION": 0.0},
    "coupled slopes start the dilations": {"switching.COUPLING": inf},
    "and so does slow progress": {"switching.SLOW_RATE": 1e30},
    "units from the start": {"scales.from_start": lambda x0, *_: jnp.ones_like(x0)},
    "a small effect raises a unit": {"scales.LEAST_EFFECT": 0.0},
    "but not far past 1": {"scales.LARGEST_RAISE": 1e30},
    "the first metric is tempered": {"scales.TEMPERING": 0.0},
    "a start near 0 shows no unit": {"scales.START_ROUNDINGS": 0.0},
    "a long array shares a unit": {"scales.RANDOM_SPREAD": (0.0, 0.0)},
    "a restart scales by past slopes": {"scales.balanced": lambda units, _: units},
    "which are slowly forgotten": {"restart.MAX_SLOPE_DECAY": 0.0},
    "a restart allows for noise": {"restart.NOISY_FIRST_DECREASE": 0.0},
    "and for concavity, under noise": {"stopping.CONCAVE_SHARE": 0.0},
    "a restart begins at a test point": {"restart.LONGEST_TEST": 0.0},
    "placed by past slopes too": {"restart.LEAST_TEST_SLOPE": 0.0},
    "and moved in if too far": {"restart.MOST_BACKTRACKS": -1},
    "a restart raises mu less, if diagonal": {
        "proximity.HALF_TIGHTENING": (proximity.HALF_TIGHTENING[0],) * 2
    },
    "each pass lowers mu": {"stopping.MU_REDUCTION": 1.0},
    "passes that are certain are skipped": {"stopping._would_pass": lambda *_: False},
    "passes go on until the slope is negligible": {"stationarity.NEGLIGIBLE_SLOPE": 1e30},
    "the aggregate must be small": {"stationarity.LARGEST_REMAINDER": inf},
    "null steps must be explained": {"stopping.after_null_step": lambda progress, *_: progress},
    "a second restart before a stall": {"stopping.FAILED_RESTARTS": 1},
    "many idle steps force a restart": {"stopping._is_idle": lambda *_: False},
    "a constant does not loosen tol": {"thresholds._varying_part": lambda _, value: jnp.abs(value)},
    "nor does a long descent": {"thresholds.LOCAL_SIZE": 1e30},
    "near 0, tol follows the slope": {"thresholds.ZERO_SLOPE_SHARE": 0.0},
    "sizes shrink with the point": {"scales.local_sizes": lambda _, sizes, *__: sizes},
    "a large decrease is capped": {
        "thresholds.LARGEST_VARIATION": inf,
        "progress.LARGEST_VARIATION": inf,
    },
    "and so is a steep one": {"progress.MOST_CURVATURE": 1e30},
    "rounding of x counts": {"thresholds.POINT_ROUNDING": 0.0},
    "by any cut through the centre": {
        "measures._beside_centre": lambda now, *_: now.memory.progress
    },
    "observed rounding counts": {"thresholds._observed_rounding": lambda *_: 0.0},
    "lost digits count": {"thresholds._lost_digits": lambda *_: 0.0},
    "the subgradient check": {"subgradient_check.run": lambda now, *_: now},
    "also on short steps": {"trials.SHORT_STEP": 0.0},
    "a zero is re-evaluated": {"subgradient_check.ZERO_REPEATS": 0},
    "a verified cut is not tested again": {"subgradient_check.SAME_EXCESS": 0.0},
    "failures decay": {"subgradient_check.COUNT_DECAY": 0.0},
    "tangent perturbations": {"perturbation.HIDDEN_DECREASE": inf},
    "projected more than once": {"perturbation.PROJECTIONS": 1},
    "a second only if the first came back down": {"perturbation.RECOVERED": inf},
    "a descent that stays high is abandoned": {"perturbation.ABANDONED": inf},
    "perturbations sooner if nonconvex": {"perturbation.NONCONVEX_ROUNDING": 0.0},
    "an unproved success is reproduced": {"perturbation.SAME_POINT": 1e30},
    "three restarts once in doubt": {"perturbation.STRICT_RESTARTS": 0},
}


def _either(off: Array, instead: Any, usual: Any) -> Any:
    if callable(usual):
        return lambda *args: _either(off, instead(*args), usual(*args))
    return numerics.select(off, instead, usual)


def solve(oracle: Callable[..., Any], x0: Array, off: Array, **options: Any) -> rpb.Solution:
    """Without the rules that are flagged `off`. The flags are traced, to compile only once."""

    def step(state: State) -> State:
        return advance(state, *oracle(state._asked))

    with contextlib.ExitStack() as patches:
        for flag, switch in zip(off, SWITCHES.values(), strict=True):
            for name, instead in switch.items():
                target = (
                    f"jax_rpb.{'core' if name.startswith('scales') else 'bundle.adaptive'}.{name}"
                )
                either = _either(flag, instead, pkgutil.resolve_name(target))
                patches.enter_context(mock.patch(target, either))
        return jax.lax.while_loop(lambda state: ~state.done, step, rpb.init(x0, **options)).solution


@functools.partial(jax.jit, compiler_options=internals.QUICK_COMPILING)
def _solve_each(problems: Any, off: Array) -> rpb.Solution:
    def one(problem: Any) -> rpb.Solution:
        x0, data, noise = problem
        return solve(lambda x: planted.oracle(x, data), x0, off, noise=noise, max_evals=BUDGET)

    return jax.lax.map(one, problems)


@functools.cache
def _instances(seeds: range, n: int, dtype: Any) -> tuple[list[planted.Instance], Any]:
    instances = [planted.draw(seed, n, dtype) for seed in seeds]
    problems = [(one.x0, one.data, one.noise) for one in instances]
    return instances, jax.tree.map(lambda *parts: np.stack(parts), *problems)


class Endings(NamedTuple):
    true: np.ndarray  # successes
    false: np.ndarray
    nfev: np.ndarray


def endings(without: Collection[str], seeds: range, n: int, dtype: Any) -> Endings:
    instances, problems = _instances(seeds, n, dtype)
    off = np.array([rule in without for rule in SWITCHES])
    with jax.enable_x64(dtype == np.float64):
        ends = jax.device_get(_solve_each(problems, off))
        success = np.asarray(ends.success)
    good = np.array(
        [one.excess(x) <= one.allowed for one, x in zip(instances, ends.x, strict=True)]
    )
    return Endings(success & good, success & ~good, ends.nfev)


def _on_all(without: Collection[str]) -> Endings:
    parts = [
        endings(without, range(FIRST_SEED, FIRST_SEED + count), n, dtype)
        for (n, count), dtype in itertools.product(COUNTS.items(), (np.float64, np.float32))
    ]
    return Endings(*map(np.concatenate, zip(*parts, strict=True)))


def rules() -> None:
    usual = _on_all(())
    wide = np.repeat(list(COUNTS), 2 * np.array(list(COUNTS.values()))) == max(COUNTS)

    def row(rule: str) -> list[Any]:
        found = _on_all([rule])
        changes = (int(a.sum()) - int(b.sum()) for a, b in zip(found[:2], usual[:2], strict=True))
        ratios = np.where(found.true & usual.true, found.nfev / usual.nfev, np.nan)
        means = (f"{geometric_mean(ratios[among]):.2f}" for among in (~wide, wide))
        return [rule, *(f"{change:+}" for change in changes), *means]

    header = ["without", "true successes", "false", "evaluations", f"at n = {max(COUNTS)}"]
    table("What each rule buys", header, map(row, SWITCHES))
