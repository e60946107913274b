"""Measurements of jax_rpb. Run `python -m benchmarks` from the top of the repository."""
