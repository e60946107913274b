"""A live bar for `progress=True`: the only host callback in the package."""

from typing import Any

import jax
from jax import Array


class Bar:
    """The bar of one compiled solve. Each run opens it anew."""

    def __init__(self) -> None:
        self._open: Any = None

    def update(self, nfev: Array, value: Array, predicted_decrease: Array) -> None:
        jax.debug.callback(self._draw, nfev, value, predicted_decrease)

    def close(self, nfev: Array) -> None:
        jax.debug.callback(self._close, nfev)  # the argument makes it wait for the loop

    def _draw(self, nfev: Array, value: Array, predicted_decrease: Array) -> None:
        if self._open is None:
            if int(nfev) > 1:
                return  # a late update from a run that has ended
            self._open = _tqdm()(desc="minimize", unit=" evals")
        text = f"value={float(value):.9g}, predicted decrease={float(predicted_decrease):.1e}"
        self._open.set_postfix_str(text, refresh=False)
        self._open.update(max(int(nfev) - self._open.n, 0))

    def _close(self, nfev: Array) -> None:
        if self._open is not None:
            self._open.close()
            self._open = None


def _tqdm() -> Any:
    """A widget in a notebook that has ipywidgets, and text anywhere else."""
    import warnings

    from tqdm import TqdmWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmWarning)  # it warns when it falls back to text
        from tqdm.auto import tqdm

    return tqdm
