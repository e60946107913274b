"""Solvers for the symmetric linear systems of the optimality conditions."""
