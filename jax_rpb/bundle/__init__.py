"""The engine that sees only values and subgradients: the paper's method, and `Adaptive`."""
