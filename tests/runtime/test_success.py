"""Starts and bounds at awkward scales: `success` means solved."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize

import psajax
from psajax import AskTell, Status

pytestmark = pytest.mark.filterwarnings("error")


def bowl(x, centre, unit):
    return jnp.sum(((x - centre) / unit) ** 2)


def solve(x0, sigma0, centre=1.0, unit=1.0, **keywords):
    arrays = (np.broadcast_to(centre, 2), np.broadcast_to(unit, 2))
    return psajax.minimize(bowl, x0, sigma0, "cma", runs=15, args=arrays, **keywords)


def assert_solved(result):
    assert result.success.all()
    assert result.fun.max() < 1e-9


@pytest.mark.parametrize(("x0", "sigma0"), [([3, 3], 1e-8), ([1e8, 1e8], 1), ([3, 3], [1, 1e-8])])
def test_steps_below_the_rounding_of_x0_are_widened_with_a_warning(x0, sigma0):
    with pytest.warns(UserWarning, match="sigma0 .* is below the rounding of x0.*float64"):
        assert_solved(solve(x0, sigma0))


@pytest.mark.parametrize("sigma0", [1e-8, 1e-6])
def test_steps_below_the_rounding_of_f_are_widened(sigma0):
    assert_solved(solve([0, 0], sigma0, centre=3.0))


@pytest.mark.parametrize("unit", [[1e-3, 1e3], [1, 1e6], [1e-6, 1]])
def test_a_minimum_that_rounding_flattens_is_no_plateau(unit):
    def raised(x, unit):
        return 1 + bowl(x, unit, unit)

    result = psajax.minimize(raised, 3 * np.array(unit), max(unit), "cma", runs=15, args=(np.array(unit),))
    assert (result.fun < 1 + 1e-5).sum() > 10
    assert result.success[result.fun < 1 + 1e-6].all()


def test_differences_that_never_pass_rounding_are_no_convergence():
    result = psajax.minimize(lambda x: 1 + 1e-15 * np.sin(1e3 * x[0]), [0, 0], 1, "cma", jit=False)
    assert (result.status, result.success) == (Status.FLAT_FITNESS, False)


@pytest.mark.parametrize(
    ("x0", "sigma0", "centre"), [(3, 1e10, 1.0), (3, 1e10, 0.0), (1e10, 1e10, 1.0), (0, 1e15, 1.0)]
)
def test_a_start_far_too_wide_is_solved(x0, sigma0, centre):
    assert_solved(solve([x0, x0], sigma0, centre))


def test_a_coordinate_frozen_while_another_was_searched_is_no_convergence():
    result = solve([3, 3], [1, 1e10])
    assert (result.status[result.fun > 1e-9] == Status.ILL_CONDITIONED).all()
    assert (result.fun > 1e-9).any()


@pytest.mark.parametrize("factorization", ["cholesky", "symmetric", "diagonal"])
@pytest.mark.slow
def test_extreme_units_cost_what_the_unscaled_problem_costs(factorization):
    unit = np.array([1e-12, 1e9])
    for centre in (0, 2):
        scaled = solve(unit, unit, centre * unit, unit, factorization=factorization)
        plain = solve([1, 1], 1, float(centre), factorization=factorization)
        assert_solved(scaled)
        assert np.median(scaled.nfev) == pytest.approx(np.median(plain.nfev), rel=0.15)


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (-1e15, 1e15), (0, 1e12), (-1e6, 1e6), (-1e300, 1e300)])
def test_wide_bounds_cost_no_digits(bounds):
    assert_solved(solve([3, 3], None, bounds=bounds))


@pytest.mark.parametrize("options", [{}, {"sigma0": 5e19}])
def test_scipys_stand_in_for_no_bounds_is_solved(options):
    result = scipy.optimize.minimize(
        lambda x: np.sum((x - 1) ** 2),
        [3, 3],
        method=psajax.scipy_method,
        bounds=[(-1e20, 1e20)] * 2,
        options=options | {"method": "cma"},
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


def test_a_masked_value_is_a_failed_evaluation():
    def each(x):
        return np.ma.masked if x[0] < 0 else (x[0] - 1) ** 2 + x[1] ** 2 + 5

    def all_at_once(x):
        return np.ma.array(np.where(x[:, 0] < 0, 0, (x[:, 0] - 1) ** 2 + x[:, 1] ** 2 + 5), mask=x[:, 0] < 0)

    search = AskTell([0.1, 3], 1, "cma")
    while not search.done:
        search.tell(x := search.ask(), [each(row) for row in x])
    one = psajax.minimize(each, [0.1, 3], 1, "cma", jit=False)
    many = psajax.minimize(all_at_once, [0.1, 3], 1, "cma", jit=False, vectorized=True)
    assert [one.fun, many.fun, search.result.fun] == pytest.approx([5] * 3)


def test_pandas_objects_are_matched_by_label():
    def corner(x0, fun, **keywords):
        return psajax.minimize(fun, x0, 1, "cma", jit=False, lower=0, **keywords).x

    upper = pandas.Series({"width": 100.0, "depth": 5.0})
    in_dict = corner({"width": 1.0, "depth": 1.0}, lambda p: -p["width"] - p["depth"], upper=upper)
    assert in_dict == pytest.approx({"width": 100, "depth": 5})
    series = pandas.Series({"depth": 1.0, "width": 1.0})
    for labelled in (upper, dict(upper)):
        assert corner(series, lambda x: -x.sum(), upper=labelled) == pytest.approx([5, 100])
    with pytest.raises(ValueError, match="upper must have the labels of x0"):
        corner(series, np.sum, upper=upper.rename({"width": "height"}))
    with pytest.raises(ValueError, match=r"upper by position would be read in the order \['depth'\], \['width'\]"):
        corner({"width": 1.0, "depth": 1.0}, lambda p: p["width"], upper=upper.to_numpy(), max_generations=1)

    table = pandas.DataFrame([[2.0, 3], [4, 5]], ["b", "a"], ["v", "u"])
    grid = corner(table.sort_index().sort_index(axis=1) * 0, lambda x: -x.sum(), upper=table)
    np.testing.assert_allclose(grid, [[5, 4], [3, 2]])

    cov = pandas.DataFrame(np.diag([1e6, 1e-6]), upper.index, upper.index)
    first = AskTell(series, 1, "cma", cov0=cov, inject=pandas.DataFrame([upper])).ask()
    assert first[0].tolist() == [5, 100]
    assert first[1:, 0].std() < 0.01 < 100 < first[1:, 1].std()
