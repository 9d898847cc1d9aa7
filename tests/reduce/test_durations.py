import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT

MEASURES = {
    "analyze": lambda design, output: xs.analyze(output),
    "screen": lambda design, output: xs.screen(output),
    "pawn": xs.pawn,
    "delta": xs.delta,
    "regress": xs.regress,
    "correlation_ratio": xs.correlation_ratio,
    "uncertainty": lambda design, output: xs.uncertainty(output),
    "emulate": lambda design, output: xs.emulate(design, output).indices(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xsobol.XsobolWarning")
@pytest.mark.parametrize("name", MEASURES)
def test_a_duration_is_analysed_as_its_seconds(name):
    scheme = {} if name in ("analyze", "screen") else {"scheme": "ensemble"}
    design = xs.sample(UNIT, 64, rng=0, **scheme)
    seconds = np.rint(1e5 * (design.a + 2 * design.b * design.c)).rename("peak")
    seconds[3] = np.nan
    durations = seconds.astype("m8[s]").chunk()
    found, expected = (MEASURES[name](design, each).compute() for each in (durations, seconds))
    xr.testing.assert_allclose(found, expected)
