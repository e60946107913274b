"""Find the kinks in a traced loss, and give each a multiplier."""

from jax_rpb.program.kinks.reading import Reading, Relaxed, read, read_with_constraints
from jax_rpb.program.kinks.rewriting import rewritten

__all__ = ["Reading", "Relaxed", "read", "read_with_constraints", "rewritten"]
