import numpy as np
import pytest
from matplotlib.colors import to_hex
from scipy import stats

import xsobol as xs
from tests.plot.scenes import clashes, words_in


@pytest.fixture(scope="module")
def study():
    inputs = {
        "inert": (1e9, 1.0000001e9),
        "k": xs.Input(
            stats.loguniform(1e-7, 1e-3), attrs={"units": "m/s", "long_name": "conductivity " * 4}
        ),
        "soil": xs.Choice(["sandy loam over gravel", "heavy clay", "peat"]),
        "days": stats.randint(1, 200),
    }
    design = xs.sample(inputs, 64, scheme="ensemble", rng=0)
    output = np.log10(design.k) + 2.0 * (design.soil == "peat") + design.days / 500
    emulator = xs.emulate(design, output + 0 * design.inert)
    return emulator, emulator.constrain(-6.0, error=0.1, n=20_000)


def test_the_input_that_changed_most_comes_first_in_its_own_colour(study):
    emulator, kept = study
    figure = xs.plot.constraints(emulator, kept)
    first = figure.axes[0]
    assert first.get_xlabel().endswith("[m/s]") and first.get_xscale() == "log"
    assert figure.axes[1].get_xlabel() == "soil"
    assert f"{100 * len(kept) / 20_000:.3g}% of 20,000" in words_in(figure)
    assert clashes(figure) == []
    before, after, _ = (patch.get_data() for patch in first.patches)
    np.testing.assert_allclose(before.values, 1 / len(before.values), atol=0.004)
    np.testing.assert_allclose(after.values * len(kept), np.histogram(kept.k, after.edges)[0])
    curve = xs.plot.effects(emulator).axes[0].lines[0]
    assert to_hex(first.patches[2].get_edgecolor()) == to_hex(curve.get_color())


def test_a_table_that_is_not_the_emulators_is_refused(study):
    emulator, kept = study
    with pytest.raises(ValueError, match="lack the inputs 'soil'"):
        xs.plot.constraints(emulator, kept.drop(columns="soil"))
    with pytest.raises(ValueError, match="No input set is kept"):
        xs.plot.constraints(emulator, kept.head(0))
