"""Optima, multipliers and tests of stationarity that do not use the package."""
