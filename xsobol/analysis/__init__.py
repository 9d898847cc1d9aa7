"""Dask reductions over labelled outputs, and the labelling of their results."""
