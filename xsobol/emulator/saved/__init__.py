"""An emulator in a Zarr store of its own. `docs/store-format.md` describes the layout."""
