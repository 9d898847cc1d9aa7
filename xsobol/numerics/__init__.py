"""Sums, estimators and intervals on plain arrays. Nothing here knows of xarray or Dask."""
