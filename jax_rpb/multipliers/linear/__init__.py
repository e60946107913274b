"""Solvers for the symmetric linear systems of the optimality conditions.

`symmetric` is the interface. It refines with a `dense` or a `sparse` factor, or runs `minres`,
which needs no matrix.
"""
