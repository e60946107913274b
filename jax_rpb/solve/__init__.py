"""The calls that users make, the plan of a solve, and the two loops that run it."""
