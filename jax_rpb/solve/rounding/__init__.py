"""The end of a solve: put x exactly on the kinks that it all but meets, where its `Ties` allow."""

from jax_rpb.solve.rounding.search import on_kinks

__all__ = ["on_kinks"]
