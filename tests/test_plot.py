import numpy as np
import pytest
from matplotlib.figure import Figure

import psajax


@pytest.fixture(scope="module")
def table():
    return psajax.sweep(
        psajax.functions.sphere, [3, 4], 1, {"kappa": [0.5, 1]}, 5, max_popsize=12, target=1e-6, history=True
    )


def test_a_history_is_drawn_on_the_callers_axes(table):
    axes = Figure().subplots(2, 2)
    assert psajax.plot.history(table, axes, run=(1, 2)) == list(axes.ravel())
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_ydata(), table.history["popsize"][1, 2, : table.nit[1, 2]])
    assert len(axes[1, 1].lines) == 2


def test_a_band_has_a_median_for_each_cell(table):
    ax = psajax.plot.band(table, "spread")
    assert [line.get_label() for line in ax.lines] == ["kappa = 0.5", "kappa = 1.0"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(table.history["spread"][1], axis=0))
    with pytest.raises(ValueError, match="unknown field"):
        psajax.plot.band(table, "mean")
