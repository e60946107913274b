"""Find the kinks in a traced loss, and give each a multiplier."""

from jax_rpb.program.kinks.reading import Reading, Relaxed, read

__all__ = ["Reading", "Relaxed", "read"]
