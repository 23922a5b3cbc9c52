import dataclasses

import jax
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


def test_a_history_can_be_drawn_over_evaluations(table):
    panels = psajax.plot.history(table, Figure().subplots(2, 2), run=(1, 2), x="evaluations")
    spent = np.cumsum(table.history["popsize"][1, 2, : table.nit[1, 2]])
    for panel in panels:
        np.testing.assert_array_equal(panel.lines[0].get_xdata(), spent)
        assert panel.get_xlabel() == "evaluations"
        assert not panel.collections
    for plot in (psajax.plot.history, psajax.plot.band):
        with pytest.raises(ValueError, match="did you mean 'evaluations'"):
            plot(table, x="evaluation")


def test_a_band_over_evaluations_compares_runs_at_equal_cost(table):
    best, spent = table.history["best_f"][1], table.history["evaluations"][1]
    line = psajax.plot.band(table, ax=Figure().subplots(), x="evaluations").lines[1]
    assert (line.get_xdata()[0], line.get_xdata()[-1]) == (6, table.nfev[1].max())
    expected = [np.median(np.where(spent <= count, best, np.inf).min(axis=1)) for count in line.get_xdata()]
    np.testing.assert_array_equal(line.get_ydata(), expected)


def test_a_run_that_has_ended_drops_out_of_a_band_of_population_sizes(table):
    line = psajax.plot.band(table, "popsize", Figure().subplots(), x="evaluations").lines[1]
    longest = table.nfev[1].argmax()
    assert line.get_ydata().min() >= 6
    assert line.get_ydata()[-1] == table.history["popsize"][1, longest, table.nit[1, longest] - 1]


def test_a_band_pools_the_axes_that_a_vmap_adds(table):
    stacked = jax.vmap(lambda _: table)(np.arange(3))
    for x in ("generation", "evaluations"):
        ours, expected = (psajax.plot.band(each, ax=Figure().subplots(), x=x) for each in (stacked, table))
        assert [line.get_label() for line in ours.lines] == ["kappa = 0.5", "kappa = 1.0"]
        np.testing.assert_allclose(ours.lines[1].get_ydata(), expected.lines[1].get_ydata(), rtol=1e-6)
    assert len(psajax.plot.history(stacked, Figure().subplots(2, 2), run=(2, 1, 0))[0].lines) == 2


@pytest.mark.parametrize("x", ["generation", "evaluations"])
def test_restarts_are_marked(table, x):
    run = jax.tree.map(lambda leaf: leaf[0, 0], table)
    restarts = np.searchsorted([3, 7], np.arange(1, len(run.history["restarts"]) + 1), side="right")
    run = dataclasses.replace(run, history=run.history | {"restarts": restarts})
    for panel in psajax.plot.history(run, Figure().subplots(2, 2), x=x):
        (marks,) = panel.collections
        assert [segment[0, 0] for segment in marks.get_segments()] == run.history[x][[2, 6]].tolist()


@pytest.mark.parametrize("version", [1, 6])
def test_a_history_from_an_older_file_is_drawn_without_marks(root, version):
    old = psajax.Result.load(root / "tests" / "data" / f"result_v{version}.npz")
    panel, *_ = psajax.plot.history(old, Figure().subplots(2, 2), x="evaluations")
    assert panel.lines[0].get_xdata()[-1] == old.nfev
    assert not panel.collections
    assert psajax.plot.band(old, ax=Figure().subplots(), x="evaluations").lines[0].get_ydata()[-1] == old.fun
