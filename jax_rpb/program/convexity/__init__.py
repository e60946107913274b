"""Prove a traced problem convex, by the composition rules of disciplined convex programming.

`rules` says what each operation does to the `signs` of a value and of its curvature, and
`identities` finds the functions that take several operations to write. `analysis` applies them.
What depends on the data is left as facts, which `probes` checks. `proof` joins all that.
"""

from jax_rpb.program.convexity.proof import Break, Proof, proof_of

__all__ = ["Break", "Proof", "proof_of"]
