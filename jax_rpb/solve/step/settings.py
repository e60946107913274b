"""The options of a solve: checked, with the defaults filled in."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import checks
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.core.domain import Domain, Padding
from jax_rpb.core.method import Method
from jax_rpb.inexactness import AUTO, ON_DEMAND, Noise, NoiseLevels, NoiseOption, check_noise
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout
from jax_rpb.program.noise import levels, traced
from jax_rpb.solution import method_code

MOST_DEFAULT_EVALS = 50_000
MOST_EVALS = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The checked options of a solve. Its numbers are traced, so new ones do not recompile."""

    method: Method[Any]
    tol: Array | float
    max_evals: Array | int
    noise: Noise | None  # all zeros where the method finds out the errors, or chooses them
    layout: Layout = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})
    box: Box | None = None
    payload: int = dataclasses.field(default=0, metadata={"static": True})  # the oracle's
    primal: Layout | None = None  # where the payload is the caller's inner solution
    padding: Padding | None = None

    @property
    def domain(self) -> Domain:
        return Domain(self.layout, self.box, self.padding)

    @property
    def is_on_demand(self) -> bool:
        return self.method._noise == ON_DEMAND

    def typed(self) -> "Settings":
        """With fixed dtypes, so that a state keeps its type through a step, and through saving."""
        typed = jax.tree.map(lambda number: jnp.asarray(number, self.layout.dtype), self)
        return dataclasses.replace(typed, max_evals=jnp.asarray(self.max_evals).astype(jnp.int32))

    def noise_at(self, x: Array) -> NoiseLevels:
        """As it was declared."""
        return levels(self.noise, x, self.layout)

    @property
    def method_code(self) -> int:
        return method_code(type(self.method).__name__)


def checked_settings(
    layout: Layout,
    method: Method[Any] | None,
    tol: Any,
    max_evals: Any,
    noise: NoiseOption,
    box: Box | None = None,
) -> Settings:
    """Check the caller's options, and fill in the defaults."""
    method = Adaptive() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            "method must be rpb.Adaptive() or rpb.Classic() or rpb.Split() or rpb.Newton(), "
            f"not {method!r}."
        )
    if noise is not None:
        check_noise(noise, AUTO, ON_DEMAND)
        if isinstance(noise, str):
            method, noise = method._for_noise(noise), Noise()
        noise = traced(noise, layout)
    if tol is None:
        tol = method._default_tol(layout.eps)
    checks.check_non_negative("tol", tol)
    if max_evals is None:
        max_evals = min(2000 + 200 * layout.size, MOST_DEFAULT_EVALS)
    checks.check_number(
        "max_evals", max_evals, lambda v: v >= 1 and v % 1 == 0, "a whole number, 1 or more"
    )
    if not isinstance(tol, jax.core.Tracer):
        tol = float(tol)
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = min(int(max_evals), MOST_EVALS)
    method, slots = method._sized(layout), method._slots(layout)
    return Settings(method, tol, max_evals, noise, layout, slots, box)
