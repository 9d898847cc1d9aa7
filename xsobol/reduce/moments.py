"""The names of `cells.py` that the emulator and the ensemble measures import from here."""

from xsobol.reduce.cells import is_constant, resolution_of

__all__ = ["is_constant", "resolution_of"]
