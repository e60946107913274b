"""Pictures of a solve. Each function draws on `ax`, or on a new figure, and returns the axes."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_rpb.bundle.model import Iterate
from jax_rpb.program.injection import Perturbed
from jax_rpb.program.layout import Layout
from jax_rpb.solution import History, Solution, method_name
from jax_rpb.solve.step.state import State

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib (the plot extra).") from error

__all__ = ["convergence", "model", "trajectory"]

_SERIOUS, _NULL, _LOSS, _ETA, _MU = "#1f6fb4", "#e08214", "#222222", "#1b9e77", "#7570b3"
_ACCURACY = "#c51b7d"
_PHASES = ("none", "#e6f0da", "#f6e3ee")  # behind each method's evaluations
_FAINT_ETA = 1e-4  # of mu: a smaller eta does nothing, and its decay would swamp the axis
_GRID = 150  # points along each axis
_MARGIN = 0.2  # around the points shown, as a share of their range


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(6.8, 4.6), layout="tight")[1] if ax is None else ax


def _history(sol: Solution) -> History:
    if sol.history is None:
        raise ValueError("This plot needs a history: call minimize with history=True.")
    if np.ndim(sol.nfev):
        raise ValueError("Plot one solve of the batch: jax.tree.map(lambda leaf: leaf[i], sol).")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(sol.nfev)], sol.history)


def _values(fun: Callable[..., Any], args: Any, layout: Layout, points: np.ndarray) -> np.ndarray:
    exact = fun.fun if isinstance(fun, Perturbed) else fun
    extra = args if isinstance(args, tuple) else (args,)

    def value(x: jax.Array) -> jax.Array:
        # The value comes first, whether or not aux or a subgradient comes with it.
        return jnp.reshape(jax.tree.leaves(exact(layout.unflatten(x), *extra))[0], ())

    return np.asarray(
        jax.lax.map(value, jnp.asarray(points, layout.dtype), batch_size=_GRID), float
    )


def _span(coordinates: np.ndarray) -> np.ndarray:
    margin = _MARGIN * (np.ptp(coordinates) or 5.0)
    return np.linspace(coordinates.min() - margin, coordinates.max() + margin, _GRID)


def _mark_phases(sol: Solution, ax: Axes) -> None:
    """Shade the evaluations of each method after the first, and label each with its count."""
    if sol._row_methods is None:
        return
    names = np.array([method_name(code) for code in np.asarray(sol._row_methods)[: int(sol.nfev)]])
    for (name, count), colour in zip(sol.phases.items(), itertools.cycle(_PHASES)):
        edges = np.flatnonzero(np.diff(names == name, prepend=False, append=False)) + 0.5
        for index, (left, right) in enumerate(edges.reshape(-1, 2)):
            label = None if index else f"{name}: {count} evaluations"
            ax.axvspan(left, right, facecolor=colour, edgecolor="0.8", zorder=0, label=label)


def convergence(sol: Solution, ax: Axes | None = None) -> Axes:
    """Each evaluation's value above the final one, the methods that ran, and eta and mu beneath."""
    history, ax = _history(sol), _axes(ax)
    calls, best = np.arange(1, len(history.value) + 1), history.centre_value[-1]

    def positive(values: Any) -> np.ndarray:
        return np.where(np.isfinite(values) & (values > 0), values, np.nan)

    above, serious = positive(history.value - best), history.serious | (calls == 1)
    ax.plot(calls, positive(history.predicted_decrease), ":", c="grey", label="predicted decrease")
    if np.any(history.accuracy):
        ax.step(calls, history.accuracy, where="mid", c=_ACCURACY, lw=1, label="accuracy asked for")
    ax.step(calls, positive(history.centre_value - best), where="post", c=_SERIOUS, lw=1)
    ax.plot(calls[serious], above[serious], "o", c=_SERIOUS, ms=4, label="serious step")
    ax.plot(calls[~serious], above[~serious], "x", c=_NULL, ms=4, label="null step")
    ax.set(yscale="log", ylabel="value above the final one")
    ax.tick_params(labelbottom=False)
    _mark_phases(sol, ax)
    ax.legend(frameon=False, fontsize="small")

    below = make_axes_locatable(ax).append_axes("bottom", size="40%", pad=0.12, sharex=ax)
    below.plot(calls, positive(history.mu), c=_MU, label=r"$\mu$")
    eta = np.where(history.eta > _FAINT_ETA * history.mu, history.eta, np.nan)
    below.plot(calls, positive(eta), ".-", c=_ETA, ms=3, label=r"$\eta$")
    below.set(yscale="log", xlabel="evaluations")
    below.legend(frameon=False, ncols=2)
    return ax


def trajectory(
    fun: Callable[..., Any], sol: Solution, ax: Axes | None = None, *, args: Any = ()
) -> Axes:
    """The path of the solve over the contours of a loss in two variables."""
    history, layout = _history(sol), Layout.of(sol.x)
    if layout.size != 2:
        raise ValueError(f"trajectory needs a loss in 2 variables, and x has {layout.size}.")
    ax, serious = _axes(ax), history.serious | (np.arange(len(history.serious)) == 0)
    path = np.asarray(history.trial[serious])
    across, up = np.meshgrid(_span(path[:, 0]), _span(path[:, 1]))
    values = _values(fun, args, layout, np.stack([across.ravel(), up.ravel()], axis=1))
    # Levels crowd towards the bottom, where the kinks are.
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.04, 1, 18) ** 2))
    ax.contour(
        across,
        up,
        values.reshape(across.shape),
        levels,
        colors="0.7",
        linewidths=0.7,
        linestyles="-",
    )
    ax.plot(*history.trial[~serious].T, "x", c=_NULL, ms=5, label="null step")
    ax.plot(*path.T, "o-", c=_SERIOUS, ms=4, label="serious step")
    ax.plot(*path[0], "s", c=_LOSS, label="start")
    ax.plot(*path[-1], "*", c="crimson", ms=13, label="end")
    ax.set(xlim=across[0, [0, -1]], ylim=up[[0, -1], 0], xlabel="$x_1$", ylabel="$x_2$")
    ax.legend()
    return ax


def model(fun: Callable[..., Any], state: State, ax: Axes | None = None, *, args: Any = ()) -> Axes:
    """The cuts of an ask-and-tell `state` in one variable, under the convexified loss (10)."""
    now, layout = state._iterate, state._settings.layout
    assert isinstance(now, Iterate)
    if layout.size != 1:
        raise ValueError(f"model needs a loss in 1 variable, and x has {layout.size}.")
    bundle, live = jax.device_get(now.bundle), np.asarray(now.bundle.live)
    if not live.any():
        raise ValueError("The state holds no cut yet: call step first.")
    ax, centre, trial = _axes(ax), float(now.centre[0]), float(now.trial[0])
    eta, offsets = float(now.prox_parameters[0]), bundle.offsets[live, 0]
    slopes = bundle.subgradients[live, 0] + eta * offsets
    heights = (
        float(now.value) - bundle.errors[live] - eta * (offsets**2 + bundle.variance[live]) / 2
    )

    grid = _span(np.append(centre + offsets, [centre, trial]))
    loss = _values(fun, args, layout, grid[:, None])
    lines = heights + np.outer(grid - centre, slopes)
    ax.plot(grid, loss, c=_LOSS, label="loss")
    if eta > 0:
        lifted = loss + eta * (grid - centre) ** 2 / 2
        ax.plot(grid, lifted, "--", c=_ETA, label=rf"convexified, $\eta$ = {eta:.3g}")
    ax.plot(centre + offsets, heights + slopes * offsets, "o", c="grey", ms=4)
    ax.plot(centre, float(now.value), "o", c=_SERIOUS, ms=8, label="centre", zorder=3)
    ax.plot(
        trial,
        np.max(heights + slopes * (trial - centre)),
        "X",
        c=_NULL,
        ms=9,
        label="next trial",
        zorder=3,
    )
    ax.set_ylim(ax.get_ylim())  # the cuts run far below everything of interest
    ax.plot(grid, lines, c="0.75", lw=0.8, zorder=0)[0].set_label("cuts")
    ax.plot(grid, lines.max(axis=1), c=_SERIOUS, lw=2, label="model")
    ax.set(xlim=grid[[0, -1]], xlabel="$x$")
    ax.legend(fontsize="small")
    return ax
