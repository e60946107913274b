"""The two loops that run a plan: `compiled` under a JAX transformation, and `python` outside."""
