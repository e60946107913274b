"""Find the kinks in a traced loss, and give each a multiplier."""

from jax_rpb.program.kinks.reading import Reading, Relaxed, read, read_with_constraints

__all__ = ["Reading", "Relaxed", "read", "read_with_constraints"]
