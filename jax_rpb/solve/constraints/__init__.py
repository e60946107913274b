"""Constraints, as a few solves of an exact penalty whose weights are steered between them."""
