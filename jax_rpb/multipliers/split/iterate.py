"""What `Split` keeps between two answers."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.multipliers.split.inverse import Dense, Inverse, Limited
from jax_rpb.solution import Certificate, first_status

Shapes = tuple[jax.ShapeDtypeStruct, ...]


class Phase(enum.IntEnum):
    """What the trial is for. A round is an `OPEN`, line searches, a `FAR` and a `NEAR`."""

    OPEN = 0  # the centre, with new multipliers
    SEARCH = 1
    START = 2  # x0, for the sizes of the kinks. From here on the multipliers are held still
    SIZE = 3  # beside it, since a start on a kink shows no size
    FAR = 4  # these two are beside the best point, for the thresholds
    NEAR = 5
    SCOUT = 6  # and the next few numbers: the check of a stop


class Details(NamedTuple):
    """The rest of an answer: see `kinks.Relaxed`."""

    smoothed: Array
    multipliers: tuple[Array, ...]
    sizes: Array
    concavity: Array


class Line(NamedTuple):
    """A search along `direction`, bracketed by `low` and `high`."""

    slope: Array
    step: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    tries: Array


class Round(NamedTuple):
    """The minimisation for one set of multipliers."""

    steps: Array
    decrease: Array
    pace: Array  # the mean decrease of its latest steps
    roughness: Array  # the largest change of value that no slope explained
    failed: Array  # its last search found nothing


class Mark(NamedTuple):
    """The end of the last round that made progress."""

    merit: Array  # the larger of the error and the slope, in thresholds
    value: Array
    firmness: Array
    nfev: Array


class Record(NamedTuple):
    """What the rounds so far have shown."""

    error: Array  # at the end of the last
    rise: Array  # of the loss, at the far point
    rounding: Array  # of the loss
    threshold: Array  # the decrease that is not worth pursuing
    slope_threshold: Array  # the same, for the gradient times the variables' sizes
    doubt: Array  # how wrong a value may be, for the check of the slopes
    ceiling: Array  # the highest loss at a round's end. At first, an earlier method's fall
    reach: Array  # the largest size of the centre at a round's end
    start_size: Array
    failures: Array  # rounds in a row
    mark: Mark


class Findings(NamedTuple):
    """The sums of a check. The first two have an entry for the far scouts, and one for the near."""

    mismatch: Array
    allowance: Array
    concavity: Array  # at the last far scout


class Iterate(NamedTuple):
    """See `base.Iterate`. The centre descends the smoothed loss, so it need not be the best."""

    centre: Array
    value: Array
    trial: Array
    serious: Array
    status: Array
    best: Array
    best_value: Array
    phase: Array
    smoothed: Array  # at the centre
    gradient: Array  # of that
    is_minorant: Array  # no concave kink has lifted the smoothed loss above the true one
    multipliers: tuple[Array, ...]
    kink_sizes: Array  # the largest so far, or 0
    firmness: Array  # the stiffness of a kink of size 1
    envelope: Array  # the largest that each entry of the gradient has been
    units: Array  # in which the gradient's entries are about 1
    inverse: Inverse
    direction: Array  # or, in a check, the change of gradient at the last far scout
    line: Line
    round: Round
    record: Record
    findings: Findings
    held: Array | None = None  # by a bound that the gradient presses them against
    payload: Array | None = None  # of the centre's answer

    def unheld(self, vector: Array) -> Array:
        return vector if self.held is None else jnp.where(self.held, 0, vector)

    @property
    def residual(self) -> Array:
        """The gradient, less what the bounds take up."""
        return self.unheld(self.gradient)

    @property
    def unstarted(self) -> Array:
        return self.phase == int(Phase.START)

    @property
    def fresh(self) -> Array:
        return self.unstarted | (self.phase == int(Phase.OPEN))

    @property
    def stiffness(self) -> Array:
        sizes = jnp.where(self.kink_sizes > 0, self.kink_sizes, 1)
        return jnp.where(self.phase < int(Phase.START), self.firmness / sizes, 0)

    @property
    def error(self) -> Array:
        """How far the smoothed loss's tangent at the centre lies below the best point."""
        return self.best_value - self.smoothed - self.residual @ (self.best - self.centre)

    @property
    def certificate(self) -> Certificate:
        error = jnp.where(self.is_minorant, jnp.maximum(self.error, 0), jnp.inf)
        return Certificate(
            numerics.norm(self.residual), error, numerics.norm(self.best - self.centre)
        )

    @property
    def suspect(self) -> Array:
        return jnp.zeros((), bool)  # a check that fails leaves the finding to the bundle

    @property
    def predicted_decrease(self) -> Array:
        return self.record.error + jnp.abs(self.line.slope)

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.firmness), 1 / self.firmness

    def sizes_at(self, point: Array) -> Array:
        """Each variable's own size, but no less than is typical, even once all have shrunk."""
        typical = jnp.maximum(
            scales.typical_size(point, self.units), scales.LEAST_SIZE * self.record.reach
        )
        return scales.sizes_at(point, typical * self.units)


def phase_code(phase: Phase) -> Array:
    return jnp.asarray(int(phase), jnp.int32)


def first_iterate(x0: Array, slots: int, kinks: Shapes) -> Iterate:
    """With no slots, the inverse is dense."""
    zero, count, no = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    zeros, infinite = jnp.zeros_like(x0), zero + jnp.inf
    return Iterate(
        centre=x0,
        value=infinite,
        trial=x0,
        serious=no,
        status=first_status(),
        best=x0,
        best_value=infinite,
        phase=phase_code(Phase.START),
        smoothed=zero,
        gradient=zeros,
        is_minorant=no,
        multipliers=tuple(jnp.zeros(kink.shape, kink.dtype) for kink in kinks),
        kink_sizes=jnp.zeros(len(kinks), x0.dtype),
        firmness=zero + 1,
        envelope=zeros,
        units=zeros + 1,
        inverse=Limited.empty(x0, slots) if slots else Dense.empty(x0),
        direction=zeros,
        line=Line(zero, zero, zero, zero, zero, zero, count),
        round=Round(count, zero, zero, zero, no),
        record=Record(
            error=zero,
            rise=zero,
            rounding=zero,
            threshold=zero,
            doubt=zero,
            slope_threshold=zero,
            ceiling=zero,
            reach=zero,
            start_size=numerics.size_of(x0),
            failures=count,
            mark=Mark(infinite, infinite, zero + 1, count),
        ),
        findings=Findings(jnp.zeros(2, x0.dtype), jnp.zeros(2, x0.dtype), zero),
    )
