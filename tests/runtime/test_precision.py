"""Data that 32 bits would damage, and fits in JAX's default precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import psajax
from psajax import least_squares as fit
from psajax.solve.inputs import precision

STEPS, NOISE = np.arange(50), np.random.default_rng(0).normal(size=50)
SECONDS, HERTZ, YEARS = 1.7e9 + np.arange(100.0), STEPS * 10**8, np.arange(1990.0, 2025)


def drift(p, t):
    return p[0] + p[1] * (t - t[0]) - (20 + 0.1 * np.arange(100))


def parabola(p):
    return p[0] + p[1] * YEARS + p[2] * YEARS**2 - (0.02 * (YEARS - 2005) ** 2 + 0.5 * NOISE[:35])


@pytest.mark.parametrize(
    "data",
    [
        SECONDS,
        SECONDS.astype(int),
        HERTZ,
        1.6e-19 * np.exp(-STEPS / 9),
        np.array([1, 1e40]),
        np.column_stack([SECONDS[:50], NOISE]),
        np.stack([SECONDS, SECONDS + 1e6]),
        1.7e9 + np.arange(10.0**6),
        1e-50,
        1_700_000_037.0,
    ],
)
def test_data_that_would_merge_wrap_or_vanish_are_noticed(data):
    assert precision.needs_64_bits(data)


@pytest.mark.parametrize(
    "data",
    [
        YEARS + 0.1,
        np.random.default_rng(0).normal(size=(30_000, 2)),
        np.full(20, 0.1),
        np.zeros(5),
        np.exp(-(np.arange(30.0) ** 2)),
        np.array([np.nan, np.inf, 0.1, 3]),
        np.linspace(0, 1, 10**5),
        SECONDS.astype(np.float32),
        1e-30,
        1e12,
        "text",
    ],
)
def test_ordinary_data_are_not(data):
    assert not precision.needs_64_bits(data)


def test_a_fit_is_made_in_float64():
    found = fit(drift, [0.0, 0.0], 1.0, args=(SECONDS,))
    np.testing.assert_allclose(found.x, [20, 0.1], rtol=1e-9)
    assert found.success
    assert found.x.dtype == np.float64
    assert not jax.enable_x64.value


@pytest.mark.slow
def test_wide_integers_tiny_values_and_a_parabola_in_the_years_are_fitted():
    np.testing.assert_allclose(fit(lambda p: p[0] + p[1] * HERTZ - (1 + 2e-9 * HERTZ), [0.0, 0.0], 1.0).x, [1, 2e-9])
    t = STEPS / 10
    for x0, sigma0 in (([1e-19, 1], [1e-19, 1]), ([1.0, 1.0], 1.0)):
        tiny = fit(lambda p: p[0] * jnp.exp(-p[1] * t) - 1.6e-19 * np.exp(-0.7 * t), x0, sigma0)
        np.testing.assert_allclose(tiny.x, [1.6e-19, 0.7], rtol=1e-3)
    least = np.polyfit(YEARS - 2005, parabola(np.zeros(3)), 2, full=True)[1][0]
    assert fit(parabola, np.zeros(3), 1.0).fun == pytest.approx(least, rel=1e-6)
    assert (fit(parabola, np.zeros(3), 1.0, runs=8, dtype="float32").fun < 1.1 * least).all()


@pytest.mark.slow
def test_a_fit_that_float32_cannot_finish_claims_no_success():
    data = 0.01 * (YEARS - 2005) ** 3 + 0.5 * NOISE[:35]
    least = np.polyfit(YEARS - 2005, data, 3, full=True)[1][0]
    rough = fit(lambda p: sum(p[k] * YEARS**k for k in range(4)) - data, np.zeros(4), 1.0, runs=8, dtype="float32")
    assert (rough.fun > 2 * least).all()
    assert not rough.success.any()
    assert all("dtype='float64'" in message for message in rough.message)


def test_minimize_takes_64_bits_for_data_that_need_them_or_refuses_by_name():
    def loss(p, t):
        return jnp.sum(drift(p, t) ** 2)

    for fun, args in (
        (loss, (SECONDS,)),
        (lambda p, t: loss(p, jnp.asarray(t)), (SECONDS.tolist(),)),
        (lambda p: loss(p, jnp.asarray(SECONDS)), ()),
    ):
        found = psajax.minimize(fun, [0.0, 0.0], 1.0, "cma", args=args)
        np.testing.assert_allclose(found.x, [20, 0.1], rtol=1e-6)
    with pytest.raises(ValueError, match=r"values of args\[0\]; pass dtype='float64'"):
        psajax.minimize(loss, [0.0, 0.0], 1.0, args=(SECONDS,), dtype="float32")
    with pytest.raises(ValueError, match="an array that fun closes over"):
        psajax.minimize(lambda p: jnp.sum((p[0] * HERTZ - 1) ** 2), [0.0], 1.0, dtype="float32")
    assert psajax.minimize(loss, [0.0, 0.0], 1.0, "cma", args=(SECONDS - 1.7e9,), max_evals=6).x.dtype == np.float32


@pytest.mark.slow
def test_a_saved_fit_keeps_its_precision_and_a_model_written_for_32_bits_gets_them():
    early = fit(drift, [0.0, 0.0], 1.0, args=(SECONDS - 1.7e9,), dtype="float32", max_generations=2)
    assert fit(drift, [0.0, 0.0], 1.0, args=(SECONDS - 1.7e9,), resume=early).x.dtype == np.float32
    start = jnp.ones((), jnp.float32)

    def decay(p):
        return jax.lax.scan(lambda y, _: (y * jnp.ones(1)[0] * p[0],) * 2, start, length=9)[1] - 0.5 ** np.arange(1, 10)

    found = fit(decay, [1.0], 0.3)
    assert (found.x.dtype, found.success) == (np.float32, True)
    assert found.x[0] == pytest.approx(0.5)


MODELS = {
    "line": lambda xp, p, u: p[0] + p[1] * u + p[2] * xp.sin(7 * u),
    "decay": lambda xp, p, u: p[0] * xp.exp(-3 * p[1] * u) + p[2],
}


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_parameters_and_errors_are_scipys_over_offsets_scales_and_types(seed, jit):
    random = np.random.default_rng(seed)
    model, kind = list(MODELS.values())[seed % 2], random.choice([np.float64, np.int64, np.float32, np.int32])
    offset, step = (
        (0, 1) if np.dtype(kind).itemsize < 8 else (random.choice([0, 2000, 1.7e9, 5e12]), 10 ** random.integers(9))
    )
    t, size = (offset + step * STEPS).astype(kind), 10.0 ** random.integers(-20, 15)
    units = np.array([size, size if model is MODELS["line"] else 1, size])
    y = model(np, units * random.uniform(0.7, 2, 3), STEPS / 49) + 0.03 * size * random.normal(size=50)

    def residuals(p, t, y):
        return model(jnp if jit else np, p, (t - t[0]) / (t[-1] - t[0])) - y

    found = fit(residuals, units, units / 2, args=(t, y), jit=jit)
    x, covariance = optimize.curve_fit(lambda u, *p: model(np, units * p, u) / size, STEPS / 49, y / size, np.ones(3))
    errors = units * np.sqrt(np.diag(covariance))
    assert found.success
    np.testing.assert_allclose((found.x - units * x) / errors, 0, atol=0.01)
    np.testing.assert_allclose(found.stderr, errors, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "offset"), [(1, 1.7e9), (2, 2.4e6), (3, 2000)])
def test_a_polynomial_in_a_date_is_fitted_from_zeros(degree, offset):
    y = 20 + 0.1 * STEPS + 0.02 * (degree > 1) * (STEPS - 15) ** 2 + 0.5 * NOISE
    found = fit(lambda p: jnp.polyval(p, offset + 1.0 * STEPS) - y, np.zeros(degree + 1), 1.0)
    assert found.success
    assert found.fun == pytest.approx(np.polyfit(STEPS, y, degree, full=True)[1][0], rel=1e-3)
