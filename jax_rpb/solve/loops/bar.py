"""A live bar for `progress=True`."""

from typing import Any

from jax import Array


class Bar:
    """It opens when it is first drawn, and again after each `close`."""

    def __init__(self) -> None:
        self._open: Any = None

    def draw(self, nfev: Array, value: Array, predicted_decrease: Array) -> None:
        if self._open is None:
            self._open = _tqdm()(desc="minimize", unit=" evals")
        text = f"value={float(value):.9g}, predicted decrease={float(predicted_decrease):.1e}"
        self._open.set_postfix_str(text, refresh=False)
        self._open.update(max(int(nfev) - self._open.n, 0))

    def follow(self, nfev: Array, value: Array, predicted_decrease: Array) -> None:
        """`draw`, for callbacks: one may come late, from a run that has ended."""
        if self._open is not None or int(nfev) <= 1:
            self.draw(nfev, value, predicted_decrease)

    def close(self) -> None:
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
