"""Progress bars."""

import sys
from importlib.util import find_spec
from typing import Any


def progress_bar(total: int | None, shown: bool | None, **options: Any) -> Any:
    """By default it shows in a terminal or a notebook, and not in a log."""
    in_notebook = "ipykernel" in sys.modules
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    shown = in_notebook or sys.stderr.isatty() if shown is None else shown
    return tqdm(total=total, disable=not shown, **{"unit": "run", **options})
