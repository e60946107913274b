"""The accuracy that `Adaptive` asks for, with `noise="on_demand"`.

It is a share of the predicted decrease, as in de Oliveira and Sagastizábal (2014). Each cut keeps
the accuracy that it was asked for, and so does the centre's value. The stopping test and the
certificate count them all.

The steps need not. An inner solver that stops early gives cuts that are never too high, and to
lower them would blur a model that can be exact. So cuts are taken as they come until that has
misled the solve. They are lowered from then on, and in a restart, which every success needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.adaptive.stopping import has_restarted
from jax_rpb.bundle.adaptive.thresholds import least_accuracy
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Answer, Context
from jax_rpb.inexactness import FIRST_ACCURACY

# Of the predicted decrease. With more, errors blur the model, which then takes more evaluations.
SHARE = 0.003
FINEST = 0.15  # of the threshold, which must hold the centre's error and the cuts'
IN_THE_WAY = 0.25  # of the predicted decrease: an error at the centre that is worth removing
TOO_HIGH = 0.1  # of its accuracy, by which a cut must be shown to lie above the loss
FIRST_SHARE = 1e-2  # of the first answer's slope, over the variables' sizes
TIGHTENING = 1e-3  # the most that is left of the accuracy, where that answer shows no scale


class Demand(NamedTuple):
    asked: Array  # of the trial
    best: Array  # that was asked at the best point
    lowers: Array  # the model counts the cuts' accuracies


def first_demand(like: Array) -> Demand:
    asked = jnp.full((), FIRST_ACCURACY, like.dtype)
    return Demand(asked, asked, jnp.zeros((), bool))


def with_accuracies(first: Iterate) -> Iterate:
    """With room for them in its bundle."""
    each, one = jnp.zeros_like(first.bundle.errors), jnp.zeros_like(first.value)
    return first._replace(bundle=first.bundle._replace(accuracies=each, centre_accuracy=one))


def _with(now: Iterate, demand: Demand) -> Iterate:
    return now._replace(memory=now.memory._replace(demand=demand))


def screen_start(now: Iterate, answer: Answer, context: Context) -> tuple[Iterate, Array]:
    """Whether the answer is accepted. The first sets the scales, so it must exceed its error."""
    demand: Demand = now.memory.demand
    slope = jnp.abs(answer.subgradient) @ now.sizes_at(now.centre)
    size = jnp.maximum(jnp.abs(answer.value) - demand.asked, 0)
    wanted = jnp.maximum(FIRST_SHARE * slope, context.accuracy * size)
    finest = least_accuracy(size)
    accepted = ~context.first | (demand.asked <= jnp.maximum(wanted, finest))
    finer = jnp.where(wanted > 0, wanted / 2, demand.asked * jnp.minimum(demand.asked, TIGHTENING))
    demand = demand._replace(
        asked=jnp.where(accepted, demand.asked, jnp.maximum(finer, finest)),
        best=jnp.where(context.first, demand.asked, demand.best),
    )
    return _with(now, demand), accepted


def with_cut(now: Iterate, slot: Array, moves: Array) -> Iterate:
    bundle, demand = now.bundle, now.memory.demand
    bundle = bundle._replace(
        accuracies=jnp.where(bundle.slots == slot, demand.asked, bundle.accuracies),
        centre_accuracy=jnp.where(moves, demand.asked, bundle.centre_accuracy),
    )
    return now._replace(bundle=bundle)


def model_errors(now: Iterate) -> Array:
    """The cuts' errors, as the next step is to use them."""
    demand, bundle = now.memory.demand, now.bundle
    if demand is None:
        return bundle.errors
    counts = demand.lowers | has_restarted(now.memory.progress)
    return bundle.errors + counts * bundle.accuracies


def decrease_left(now: Iterate) -> Array:
    """The predicted decrease, for the stopping test."""
    accuracy = now.bundle.centre_accuracy
    return now.predicted_decrease if accuracy is None else now.predicted_decrease + accuracy


def _is_misled(before: Iterate, now: Iterate) -> Array:
    """A restart has come to nothing, or some cut lies above the centre's value for its error."""
    bundle, progress = now.bundle, now.memory.progress
    excesses = -bundle.errors - bundle.centre_accuracy
    too_high = excesses > TOO_HIGH * bundle.accuracies + progress.threshold
    too_high &= bundle.live & (excesses < bundle.accuracies)  # any more is nonconvexity
    return jnp.any(too_high) | (has_restarted(before.memory.progress) & ~has_restarted(progress))


def ask(before: Iterate, now: Iterate, accepted: Array) -> Iterate:
    """For the next trial, which is the centre itself if its error is what stands in the way."""
    demand, threshold = now.memory.demand, now.memory.progress.threshold
    best = jnp.where(now.serious, now.bundle.centre_accuracy, demand.best)
    # A perturbed descent may have gone back to the best point.
    centre = jnp.where(jnp.all(now.centre == now.best), best, now.bundle.centre_accuracy)
    now = now._replace(bundle=now.bundle._replace(centre_accuracy=centre))

    predicted = now.predicted_decrease
    is_step = ~now.fresh & jnp.isfinite(predicted)
    moves = is_step & jnp.any(now.trial != now.centre)  # or else only errors are left to remove
    asked = jnp.maximum(jnp.where(moves, SHARE * predicted, 0), FINEST * threshold)
    repeats = accepted & is_step & (~now.serious | (predicted <= threshold))
    repeats &= centre > jnp.maximum(IN_THE_WAY * predicted, 2 * asked)
    asked = jnp.where(accepted, asked, demand.asked)
    demand = Demand(asked, best, demand.lowers | _is_misled(before, now))
    return _with(now, demand)._replace(trial=jnp.where(repeats, now.centre, now.trial))
