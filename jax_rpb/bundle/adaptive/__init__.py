"""The default method: the paper's redistributed model, made safe and free of tuning."""

from jax_rpb.bundle.adaptive.method import Adaptive

__all__ = ["Adaptive"]
