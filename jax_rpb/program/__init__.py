"""From the caller's function and pytree to an oracle on flat vectors."""
