"""The two loops around the step: `fused` under a JAX transformation, and `stepwise` outside."""
