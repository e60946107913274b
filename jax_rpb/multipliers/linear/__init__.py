"""Solvers for the symmetric linear systems of the optimality conditions.

`symmetric` is the interface. Its back ends are `dense`, and `minres`, which needs no matrix.
"""
