"""An emulator in a Zarr store of its own. `docs/reference/store-format.md` describes the layout."""
