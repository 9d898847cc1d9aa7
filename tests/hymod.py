"""HYMOD from the spotpy package, on the catchment data that it ships."""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import xarray as xr
from spotpy.examples.hymod_python.hymod import hymod

INPUTS = {
    "cmax": (1, 500),
    "bexp": (0.1, 2),
    "alpha": (0.1, 0.99),
    "Rs": (0.001, 0.1),
    "Rq": (0.1, 0.99),
}


@cache
def weather(days):
    table = pd.read_csv(files("spotpy.examples") / "hymod_python/hymod_input.csv", sep=";")[:days]
    dates = pd.to_datetime(table.iloc[:, 0], dayfirst=True).to_numpy()
    return dates, table.iloc[:, 1].tolist(), table.iloc[:, 2].tolist()


def discharge(cmax, bexp, alpha, Rs, Rq, days=365):
    dates, rain, evaporation = weather(days)
    flow = np.array(hymod(rain, evaporation, cmax, bexp, alpha, Rs, Rq))
    return xr.DataArray(flow, {"time": dates}, name="discharge", attrs={"units": "mm/day"})
