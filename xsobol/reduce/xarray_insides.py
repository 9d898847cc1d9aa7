"""What we ask of xarray that it has no public call for.

If an upgrade moves these, each answers False, which is safe but slower. `test_insides.py` fails
then.
"""

from typing import Any

import xarray as xr


def is_in_memory(variable: xr.Variable) -> bool:
    """Asking for its `data` would load a file that was opened without chunks."""
    return bool(getattr(variable, "_in_memory", False))


def is_contiguous(source: Any) -> bool:
    """Whether xarray's wrappers hold a NetCDF variable that has no chunks to decompress."""
    while hasattr(source, "array"):
        source = source.array
    if not hasattr(source, "get_array"):
        return False
    variable = source.get_array()
    if hasattr(variable, "chunking"):
        return variable.chunking() in ("contiguous", None)
    return getattr(variable, "chunks", ()) is None
