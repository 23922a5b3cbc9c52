"""Fits of data with gaps, labels, masks and rounding give what clean data give."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import psajax
from psajax import least_squares as fit

T, NOISE = np.arange(50) / 10, np.random.default_rng(0).normal(size=50)
Y, IS_GAP = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * NOISE, np.isin(np.arange(50), (7, 31))
START = {"x0": [1.0, 1.0, 0.1], "sigma0": 0.5}


def decay(p, t, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def misfit(p, t, y):
    return decay(p, t, np if isinstance(p, np.ndarray) else jnp) - y


def assert_like_scipy(found, t=T, y=Y, model=decay, tolerance=1e-3):
    x, covariance = optimize.curve_fit(lambda t, *p: model(p, t), t, y, found.x)
    errors = np.sqrt(np.diag(covariance))
    assert found.success, found.message
    np.testing.assert_allclose((found.x - x) / errors, 0, atol=10 * tolerance)
    np.testing.assert_allclose(found.stderr, errors, rtol=tolerance)


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_gap_in_the_data_is_named_or_left_out(jit):
    with_gaps, keywords = np.where(IS_GAP, np.nan, Y), START | {"jit": jit}
    with pytest.raises(ValueError, match=r"residuals\[7\] is NaN at every point tried, and 1 more.*nan_policy='omit'"):
        fit(misfit, args=(T, with_gaps), **keywords)
    omitted = fit(misfit, args=(T, with_gaps), nan_policy="omit", **keywords)
    np.testing.assert_array_equal(np.isnan(omitted.residuals), IS_GAP)
    gap_in_t = fit(misfit, args=(np.where(IS_GAP, np.nan, T), Y), nan_policy="omit", **keywords)
    masked = fit(misfit, args=(T, np.ma.masked_array(Y + 99 * IS_GAP, IS_GAP)), **keywords)
    weighted = fit(lambda p: misfit(p, T, Y) * ~IS_GAP, **keywords)
    for found in (omitted, gap_in_t, masked, weighted):
        assert_like_scipy(found, T[~IS_GAP], Y[~IS_GAP])


@pytest.mark.slow
def test_each_run_has_gaps_of_its_own():
    data = np.stack([Y, np.where(IS_GAP, np.nan, Y)])
    found = fit(misfit, runs=2, args=(T,), run_args=(data,), **START)
    assert found.success.tolist() == [True, False]
    assert "residuals[7] is not finite" in found.message[1]
    found = fit(misfit, runs=2, args=(T,), run_args=(data,), nan_policy="omit", **START)
    clean = fit(misfit, args=(T[~IS_GAP], Y[~IS_GAP]), jit=False, **START)
    np.testing.assert_allclose([found.x[1], found.stderr[1]], [clean.x, clean.stderr], rtol=1e-5)


def test_a_residual_that_fails_only_at_some_points_is_never_left_out():
    def residuals(p):
        return np.where((T > 4) & (p[0] < 1.2), np.nan, misfit(p, T, Y))

    assert_like_scipy(fit(residuals, nan_policy="omit", jit=False, **START))


@pytest.mark.slow
def test_pandas_objects_reach_a_jax_function_matched_by_label():
    table = pd.DataFrame({"t": T, "y": pd.array(Y, "Float64"), "site": "north"})
    assert_like_scipy(fit(misfit, args=(table.t, table.y.sort_values()), **START))
    assert_like_scipy(fit(lambda p, table: misfit(p, table.t, table["y"]), args=(table,), **START))
    assert_like_scipy(fit(lambda p, table: misfit(p, table[:, 0], table[:, 1]), args=(table[["t", "y"]],), **START))
    assert_like_scipy(fit(lambda p, t: misfit(p, t.to_numpy(), Y), args=(table.t,), **START))


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_complex_residual_counts_as_two(jit):
    z = 2 / (1 + 0.7j * T) + 0.02 * (NOISE + 1j * NOISE[::-1])
    found = fit(lambda p: p[0] / (1 + 1j * p[1] * T) - z, [1.0, 1.0], 0.5, jit=jit)
    assert found.residuals.dtype == complex

    def both_parts(p, t):
        return (p[0] / (1 + 1j * p[1] * t)).view(float)

    assert_like_scipy(found, T, z.view(float), both_parts)


def test_a_narrow_peak_far_from_0_has_its_errors():
    f = 400.0 * (np.arange(50) - 25)

    def peak(p, f):
        return p[0] / (1 + ((f - p[1]) / p[2]) ** 2)

    y = peak([1, 100, 1500], f) + 0.01 * NOISE
    far = fit(lambda p: peak(p, f + 5e9) - y, [1, 5e9, 1000], [0.5, 500, 500], jit=False)
    near = fit(lambda p: peak(p, f) - y, [1, 0, 1000], [0.5, 500, 500], jit=False)
    assert_like_scipy(near, f, y, peak)
    np.testing.assert_allclose(far.stderr, near.stderr, rtol=1e-3)


def test_a_model_that_computes_in_float32_has_the_errors_of_float64():
    column = pd.Series(T, dtype=np.float32)
    found = fit(lambda p: decay(p, column) - (Y + 1000), [1.0, 1.0, 999.0], 0.5, jit=False)
    assert_like_scipy(found, y=Y + 1000, tolerance=0.02)


@pytest.mark.parametrize("decimals", [3, 6])
def test_a_model_that_rounds_has_its_errors_and_ends_about_as_soon(decimals):
    found = fit(lambda p: decay(p, T).round(decimals) - Y, jit=False, **START)
    assert_like_scipy(found, tolerance=0.05)
    assert found.nfev < 3 * fit(misfit, args=(T, Y), jit=False, **START).nfev


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_parameter_on_a_log_scale_that_sinks_to_0_is_on_its_bound(jit):
    keywords = START | {"args": (T, Y - 0.4), "jit": jit}
    bounded = fit(misfit, lower=0, **keywords)
    for lower in (None, 0):
        found = fit(misfit, log_scale=True, lower=lower, **keywords)
        np.testing.assert_allclose(found.stderr, bounded.stderr, rtol=1e-3)
        assert "On a bound, and so without a standard error: x[2]" in found.message


def test_a_fit_takes_scipys_bounds_and_refuses_a_table_that_it_could_read_both_ways():
    def to_box(x0, bounds):
        return fit(lambda p: p - 20, x0, 0.3, bounds=bounds, jit=False).x.tolist()

    assert to_box([2, 3], ([0, 1], [5, 10])) == [5, 10]
    assert to_box([2, 3], (0, [5, 10])) == [5, 10]
    assert to_box([0.5, 6], [(0, 1), (5, 10)]) == [1, 10]
    assert to_box([2, 3], ((0, 5), (0, 10))) == [5, 10]
    assert to_box([2, 3, 4], ([0, 0, 0], [5, 6, 7])) == [5, 6, 7]
    with pytest.raises(ValueError, match="pass lower= and upper="):
        to_box([0.5, 6], ([0, 1], [5, 10]))


@pytest.mark.parametrize(
    "keywords",
    [{name: np.array([100, 1])} for name in ("upper", "sigma0")]
    + [{"lower": np.array([0, 0.5])}, {"log_scale": np.array([True, False])}, {"cov0": np.diag([1, 2])}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_an_array_is_refused_where_jax_reorders_the_keys_of_x0(keywords):
    with pytest.raises(ValueError, match=rf"{next(iter(keywords))} by position would be read in the order \['depth'\]"):
        psajax.AskTell({"width": 0.8, "depth": 0.8}, **{"sigma0": 1} | keywords)


@pytest.mark.parametrize("x_as", ["asked", "sorted array", "sorted table"])
def test_tell_matches_a_sorted_series_to_its_points(x_as):
    search = psajax.AskTell([3.0, 4.0], 1.0)
    x = search.ask()
    table = pd.DataFrame(x).assign(f=np.sum(x**2, axis=1)).sort_values("f", ascending=False)
    search.tell({"asked": x, "sorted array": table[[0, 1]].to_numpy(), "sorted table": table[[0, 1]]}[x_as], table.f)
    assert search.result.fun == np.sum(search.result.x**2) == table.f.min()


@pytest.mark.slow
def test_an_error_inside_diffrax_says_how_to_avoid_it():
    diffrax = pytest.importorskip("diffrax")

    def residuals(p):
        term, steps = diffrax.ODETerm(lambda t, y, _: p[0] * y * y), diffrax.PIDController(1e-5, 1e-5)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, 1.0, stepsize_controller=steps, max_steps=64).ys

    with pytest.raises(Exception, match="throw=False"):
        fit(residuals, [1.0], 1.0)
