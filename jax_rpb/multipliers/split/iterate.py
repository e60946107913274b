"""What `Split` keeps between two answers."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.core.bfgs import Dense, Inverse, Limited
from jax_rpb.solution import Certificate, first_status

Shapes = tuple[jax.ShapeDtypeStruct, ...]

HUGE_PENALTY = 1e12  # with which each multiplier is that of its kink's largest piece


class Query(enum.IntEnum):
    """What the trial is for. An outer iteration is a `CENTRE`, searches, a `FAR` and a `NEAR`."""

    CENTRE = 0  # the centre again, with new multiplier estimates
    SEARCH = 1
    START = 2  # x0, for the sizes of the kinks. From here on the penalty parameters are 0
    SIZE = 3  # beside it, since a start on a kink shows no size
    FAR = 4  # these two are beside the best point, for the thresholds
    NEAR = 5
    TEST = 6  # and the next few numbers: the test points that verify a stop


class Details(NamedTuple):
    """The rest of an answer: see `kinks.Relaxed`."""

    lagrangian: Array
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


class Inner(NamedTuple):
    """The minimisation of the augmented Lagrangian for one set of multiplier estimates."""

    steps: Array
    decrease: Array
    recent_decrease: Array  # the mean decrease of its latest steps
    observed_rounding: Array  # the largest change of value that no slope explained
    failed: Array  # its last search found nothing


class Progress(NamedTuple):
    """The end of the last outer iteration that made progress."""

    merit: Array  # the larger of the error and the slope, in thresholds
    value: Array
    penalty: Array
    nfev: Array


class Record(NamedTuple):
    """What the outer iterations so far have shown."""

    error: Array  # at the end of the last
    rise: Array  # of the loss, at the far point
    rounding: Array  # of the loss
    threshold: Array  # the decrease that is not worth pursuing
    slope_threshold: Array  # the same, for the gradient times the variables' sizes
    value_error: Array  # how wrong a value may be, for the test of the slopes
    highest: Array  # loss at the end of one. At first, earlier phases' decrease
    largest_size: Array  # `typical_size` of the centre at the end of one
    start_size: Array
    failures: Array  # failed inner solves in a row
    progress: Progress


class Sums(NamedTuple):
    """Over the test points. The first two have an entry for the far pair, and one for the near."""

    mismatch: Array
    allowance: Array
    concavity: Array  # at the last far test point


class Iterate(NamedTuple):
    """See `method.Iterate`. The centre descends the augmented Lagrangian, so may not be best."""

    centre: Array
    value: Array
    trial: Array
    serious: Array
    status: Array
    best: Array
    best_value: Array
    query: Array
    lagrangian: Array  # the augmented Lagrangian at the centre
    gradient: Array  # of that
    is_minorant: Array  # no concave kink has lifted that above the loss
    multipliers: tuple[Array, ...]  # the estimates
    kink_sizes: Array  # the largest so far, or 0
    penalty: Array  # the penalty parameter of a kink of size 1
    max_slopes: Array  # the largest that each entry of the gradient has been
    units: Array  # in which the gradient's entries are about 1
    inverse: Inverse
    direction: Array  # or, while verifying, the change of gradient at the last far test point
    line: Line
    inner: Inner
    record: Record
    sums: Sums
    size: Array  # the number of variables, without any padding
    is_warm: Array  # the multipliers that are not 0 at the start are those of an earlier solve
    active: Array | None = None  # the variables at a bound that blocks their descent
    payload: Array | None = None  # of the centre's answer

    def free(self, vector: Array) -> Array:
        return vector if self.active is None else jnp.where(self.active, 0, vector)

    @property
    def residual(self) -> Array:
        """The gradient, plus the bounds' multipliers."""
        return self.free(self.gradient)

    @property
    def unstarted(self) -> Array:
        return self.query == int(Query.START)

    @property
    def fresh(self) -> Array:
        return self.unstarted | (self.query == int(Query.CENTRE))

    @property
    def penalties(self) -> Array:
        sizes = jnp.where(self.kink_sizes > 0, self.kink_sizes, 1)
        at_start = jnp.where(self.is_warm & (self.query <= int(Query.SIZE)), HUGE_PENALTY, 0)
        return jnp.where(self.query < int(Query.START), self.penalty / sizes, at_start)

    @property
    def error(self) -> Array:
        """How far the augmented Lagrangian's tangent at the centre lies below the best point."""
        return self.best_value - self.lagrangian - self.residual @ (self.best - self.centre)

    @property
    def certificate(self) -> Certificate:
        error = jnp.where(self.is_minorant, jnp.maximum(self.error, 0), jnp.inf)
        return Certificate(
            numerics.norm(self.residual), error, numerics.norm(self.best - self.centre)
        )

    @property
    def suspect(self) -> Array:
        return jnp.zeros((), bool)  # a failed verification leaves that to the bundle method

    @property
    def predicted_decrease(self) -> Array:
        return self.record.error + jnp.abs(self.line.slope)

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.penalty), 1 / self.penalty

    def typical_size(self, point: Array) -> Array:
        return scales.typical_size(point, self.units, self.size)

    def sizes_at(self, point: Array) -> Array:
        """Each variable's own size, but no less than is typical, even once all have shrunk."""
        typical = jnp.maximum(
            self.typical_size(point), scales.LEAST_SIZE * self.record.largest_size
        )
        return scales.sizes_at(point, jnp.where(typical > 0, typical * self.units, 1))


def query_code(query: Query) -> Array:
    return jnp.asarray(int(query), jnp.int32)


def first_iterate(x0: Array, slots: int, kinks: Shapes, kink_count: int) -> Iterate:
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
        query=query_code(Query.START),
        lagrangian=zero,
        gradient=zeros,
        is_minorant=no,
        multipliers=numerics.zeros_of(kinks),
        kink_sizes=jnp.zeros(kink_count, x0.dtype),
        penalty=zero + 1,
        max_slopes=zeros,
        units=zeros + 1,
        inverse=Limited.empty(x0, slots) if slots else Dense.empty(x0),
        direction=zeros,
        line=Line(zero, zero, zero, zero, zero, zero, count),
        inner=Inner(count, zero, zero, zero, no),
        record=Record(
            error=zero,
            rise=zero,
            rounding=zero,
            threshold=zero,
            value_error=zero,
            slope_threshold=zero,
            highest=zero,
            largest_size=zero,
            start_size=numerics.size_of(x0),
            failures=count,
            progress=Progress(infinite, infinite, zero + 1, count),
        ),
        size=zero + x0.size,
        is_warm=no,
        sums=Sums(jnp.zeros(2, x0.dtype), jnp.zeros(2, x0.dtype), zero),
    )
