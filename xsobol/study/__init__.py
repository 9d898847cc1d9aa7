"""Running models, and the Zarr store that keeps their runs."""
