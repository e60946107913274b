"""The proximal method of multipliers, on the kinks read from the loss."""

from jax_rpb.multipliers.split.method import Split

__all__ = ["Split"]
