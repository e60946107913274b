"""The portfolio layer's exact gradients, in NumPy and float64.

ADMM only guesses which weights are at a bound or untraded. The rest come from the linear system on
that face, and the optimality conditions are then checked.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.problems.portfolio import ASSETS, CAP, RISK, TURNOVER, Markets

ADMM_STEPS = 1000
PENALTY = 3.0  # near the risk's eigenvalues
# A solve this near a change of face has no one gradient that float32 could be held to.
TIE = 1e-4
WRONG = 1e-2  # of the gradient's norm, or of the median norm if that is larger


class Reference(NamedTuple):
    gradients: np.ndarray
    margins: np.ndarray  # the least slack in a weight or a multiplier

    def faults(self, found: np.ndarray) -> tuple[int, int, int]:
        """How many gradients are not finite, how many are wrong, and how many more at a tie."""
        finite, norms = np.isfinite(found).all(1), np.linalg.norm(self.gradients, axis=1)
        errors = np.linalg.norm(found - self.gradients, axis=1)
        wrong = finite & (errors > WRONG * np.maximum(norms, np.median(norms)))
        tied = self.margins < TIE
        return int(np.sum(~finite)), int(np.sum(wrong & ~tied)), int(np.sum(wrong & tied))


def _on_a_plane(hessian: np.ndarray) -> np.ndarray:
    """The inverse of the KKT matrix for a quadratic with a fixed sum."""
    ones = np.ones((len(hessian), 1))
    return np.linalg.inv(np.block([[hessian, ones], [ones.T, 0]]))


def _guesses(forecasts: np.ndarray, holdings: np.ndarray) -> np.ndarray:
    inverse = _on_a_plane(RISK + PENALTY * np.eye(ASSETS))[:-1]
    weights, duals = holdings, np.zeros_like(holdings)
    for _ in range(ADMM_STEPS):
        pulled = (forecasts + PENALTY * (weights - duals)) @ inverse[:, :-1] + inverse[:, -1]
        target, reach = pulled + duals, TURNOVER / PENALTY
        weights = np.clip(np.clip(holdings, target - reach, target + reach), 0, CAP)
        duals = target - weights
    return weights


def _exact(
    guess: np.ndarray, forecast: np.ndarray, held: np.ndarray, returns: np.ndarray
) -> tuple[np.ndarray, float]:
    risk, free = RISK.astype(float), (guess > 0) & (guess < CAP) & (guess != held)
    weights, gradient, signs = np.where(free, 0, guess), np.zeros(ASSETS), np.sign(guess - held)
    # The subdifferential of the turnover cost and the bounds.
    low = np.where(guess == 0, -np.inf, np.where(signs > 0, TURNOVER, -TURNOVER))
    high = np.where(guess == CAP, np.inf, np.where(signs < 0, -TURNOVER, TURNOVER))
    if free.any():
        inverse = _on_a_plane(risk[np.ix_(free, free)])
        pull = (forecast - risk @ weights - TURNOVER * signs)[free]
        *solved, price = inverse @ np.append(pull, 1 - weights.sum())
        weights[free], gradient[free] = solved, inverse[:-1, :-1] @ returns[free]
    slopes = forecast - risk @ weights
    if not free.any():  # the budget's multiplier then has an interval
        price = (np.max(slopes - high) + np.min(slopes - low)) / 2
    room = np.minimum(np.minimum(weights, CAP - weights), signs * (weights - held))
    margin = np.where(free, room, np.minimum(slopes - price - low, high - slopes + price)).min()
    if margin < -1e-9 or abs(weights.sum() - 1) > 1e-9:
        raise RuntimeError("ADMM did not find the optimal face.")
    return gradient, margin


def reference(batch: Markets) -> Reference:
    data = [np.asarray(array, float) for array in batch]
    gradients, margins = zip(*map(_exact, _guesses(*data[:2]), *data), strict=True)
    return Reference(np.array(gradients), np.array(margins))
