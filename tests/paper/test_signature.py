import jax
import numpy as np
import pytest

from psajax import PSACMAES, Params
from psajax.functions import rastrigin
from psajax.paper import PrintedPSACMAES, comparison, theory
from psajax.paper.lab import Lab
from psajax.tables import grouped

LAB = Lab(runs=600)


@pytest.fixture(scope="module")
def cells():
    summary = comparison.comparison(LAB).summary
    return {key: rows[0] for key, rows in grouped(summary, "function", "equations", "correction").items()}


@pytest.mark.parametrize("function", ["rastrigin", "schaffer"])
@pytest.mark.slow
def test_under_the_printed_equations_the_reformulation_ends_lower(cells, function):
    assert cells[function, "printed", "reformulated"]["error"] < cells[function, "printed", "original"]["error"]
    assert cells[function, "printed", "reformulated"]["p_value"] < 1e-3


@pytest.mark.slow
def test_the_populations_are_the_papers(cells):
    per_generation = {key: row["evaluations_per_generation"] for key, row in cells.items()}
    assert (
        per_generation["schaffer", "printed", "original"] == per_generation["schaffer", "printed", "reformulated"] == 6
    )
    assert per_generation["rastrigin", "printed", "original"] < 10.5
    assert per_generation["rastrigin", "printed", "reformulated"] > 100


@pytest.mark.slow
def test_the_original_blows_up_on_schaffer_under_the_printed_equations_only(cells):
    assert cells["schaffer", "printed", "original"]["blow_up_share"] > 0.95
    assert cells["schaffer", "standard", "original"]["blow_up_share"] < 0.01


@pytest.mark.parametrize(
    ("function", "equations", "errors"),
    [
        ("rastrigin", "printed", (18.6, 7.1)),
        ("rastrigin", "standard", (10.8, 6.7)),
        ("schaffer", "printed", (8.9, 6.4)),
        ("schaffer", "standard", (2.6, 4.1)),
    ],
)
@pytest.mark.slow
def test_errors_agree_with_600_runs_of_an_independent_numpy_implementation(cells, function, equations, errors):
    for rule, error in zip(comparison.RULES, errors, strict=True):
        row = cells[function, equations, rule]
        assert row["error"] == pytest.approx(error, abs=3 * np.sqrt(2) * row["error_ci95"] / 1.96)


def test_with_its_switches_off_the_printed_variant_is_the_standard_one(x64):
    printed, standard = PrintedPSACMAES(2, 48), PSACMAES(2, 48)
    first = printed.init(jax.random.key(0), [3, 4], 2)

    def mean(es, state):
        return es.run(state, rastrigin, Params.original(), 10).mean

    expected = mean(standard, standard.init(jax.random.key(0), [3, 4], 2))
    off = {"rank_mu": False, "fisher": False, "order_statistics": False}
    np.testing.assert_allclose(mean(printed, printed.switch(first, **off)), expected, rtol=1e-9)
    for name in off:
        assert not np.allclose(mean(printed, printed.switch(first, **off | {name: True})), expected)


@pytest.mark.slow
def test_the_forced_schedule_is_what_the_step_evaluates():
    assert theory.schedules()["up by 1+…+g"][:5] == (6, 7, 10, 16, 26)
    for row in theory.forced_population(Lab(runs=4)).series:
        assert (row["evaluated"] == theory.schedules()[row["schedule"]][:-1]).all()
