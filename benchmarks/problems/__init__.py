"""The problems that are measured, most with a known optimum."""
