"""The default estimators and their intervals, compiled by Numba."""
