"""Algorithm 6 in plain NumPy, line by line from the paper. It shares no code with the package."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse


def simplex_qp(quadratic, linear):
    """Clarabel's answer, with the support that it finds solved exactly."""
    m, size = len(linear), max(np.abs(quadratic).max(), np.ptp(linear)) or 1.0
    quadratic, linear = quadratic / size, (linear - linear.min()) / size
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-15
    answer = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(quadratic)),
        linear,
        sparse.csc_matrix(np.vstack([np.ones(m), -np.eye(m)])),
        np.eye(m + 1)[0],
        [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(m)],
        settings,
    ).solve()
    rough = np.maximum(answer.x, 0) / np.maximum(answer.x, 0).sum()
    # A weight near zero may or may not belong, so each prefix of the likeliest is tried.
    order = np.argsort(np.array(answer.z[1:]) - rough)
    exact = (_on_support(quadratic, linear, order[: k + 1]) for k in range(m))
    feasible = [a for a in exact if a.min() >= 0 and abs(a.sum() - 1) < 1e-12]

    def gap(weights):
        gradient = quadratic @ weights + linear
        return max(weights @ gradient - gradient.min(), 1e-15)  # ties go to the smallest support

    return min([*feasible, rough], key=gap)


def _on_support(quadratic, linear, support):
    system = np.pad(quadratic[np.ix_(support, support)], (0, 1), constant_values=1.0)
    system[-1, -1] = 0
    weights = np.zeros(len(linear))
    weights[support] = np.linalg.lstsq(system, np.append(-linear[support], 1), rcond=None)[0][:-1]
    return weights


class Cut(NamedTuple):
    e: float
    d: float
    delta: np.ndarray
    g: np.ndarray


class Row(NamedTuple):
    """Step 2's results."""

    trial: np.ndarray
    centre: np.ndarray
    predicted: float
    eta: float
    mu: float


def algorithm_6(oracle, x0, eps=0.0, keep="all", r0=10.0, m0=10.0, descent=0.05, tau=2.0, tol=1e-6):
    """Yields a row for each trial point, until Step 7 stops it."""
    centre = np.array(x0, float)
    value, g = oracle(centre)
    own, others, eta, mu = Cut(0.0, 0.0, 0 * centre, g), [], 0.0, r0
    while True:
        bundle = [own, *others]
        slopes = np.array([c.g + eta * c.delta for c in bundle])
        shifts = np.array([c.e + eta * c.d + 2 * eps for c in bundle])
        alpha = simplex_qp(slopes @ slopes.T / mu, shifts)
        step = -alpha @ slopes / mu  # (15)
        model = value + np.max(slopes @ step - shifts)  # (14)
        predicted = value + eta / 2 * step @ step + 2 * eps - model  # (25)
        yield Row(centre + step, centre, predicted, eta, mu)

        new_value, g = oracle(centre + step)
        new = Cut(value - new_value + g @ step, step @ step / 2, step, g)  # (26)
        if keep == "active":  # (27)
            others = [c for c, a in zip(others, alpha[1:], strict=True) if a > 0]
        elif keep == "aggregate":
            others = [Cut(*(alpha @ np.array(part) for part in zip(*bundle, strict=True)))]  # (16)
        too_high = new_value > value + m0
        if new_value <= value - descent * (predicted - 2 * eps):  # (28)
            others = [
                Cut(  # (19)
                    c.e + new_value - value - c.g @ step,
                    c.d + step @ step / 2 - c.delta @ step,
                    c.delta - step,
                    c.g,
                )
                for c in [*others, own]
            ]
            own, centre, value = Cut(0.0, 0.0, 0 * step, g), centre + step, new_value
        else:
            others = [*others, new]
        if too_high:  # (30)
            others, mu = [], tau * mu
            continue
        needed = max([-(c.e + 2 * eps) / c.d for c in others if c.d > 0], default=0)  # (23)
        eta = tau * needed if needed > eta else eta  # (29)
        if predicted - 2 * eps <= tol:
            return
