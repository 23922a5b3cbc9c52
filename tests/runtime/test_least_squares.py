from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import psajax
from psajax import CheckpointError, Result

T = np.linspace(0, 4, 15)
Y = 5 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=15)
SAMPLE = Path(__file__).parents[1] / "data" / "fit_v6.npz"


def misfit(p, y=Y, xp=jnp):
    # Copies, since JAX keeps its float32 version of an array for as long as a traceback of another test does.
    return p[0] * xp.exp(-p[1] * T.copy()) - y * 1


def reference(y=Y, **keywords):
    return optimize.curve_fit(lambda _, *p: misfit(p, 0, np), T, y, [5, 1], xtol=1e-14, ftol=1e-14, **keywords)


def named(p):
    residuals = misfit([p["size"][0], p["rate"]], xp=np) + p["size"][1]
    return {"early": residuals[:5], "late": residuals[5:].reshape(2, 5)}


def host_fit(fun=named, **keywords):
    x0, sides = {"rate": 30.0, "size": np.array([1.0, 0.0])}, {"rate": None, "size": np.array([np.inf, 0])}
    settings = {"upper": sides, "lower": {"rate": None, "size": 0}, "log_scale": {"rate": True, "size": False}}
    return psajax.least_squares(fun, x0, {"rate": 300, "size": 3}, jit=False, **settings | keywords)


def test_a_numpy_fit_of_pytrees_has_scipys_errors_counts_its_calls_and_is_saved_whole(tmp_path):
    calls = []

    def counted(p):
        calls.append(p)
        return np.nan if p["rate"] > 100 else named(p)

    result = host_fit(counted, checkpoint=tmp_path / "fit.npz")
    (size, rate), cov = reference()
    assert result.success
    assert (len(calls), result.njev) == (result.nfev + 1 + 4 * 2, 0)
    assert result.nfev < 1500
    chex.assert_trees_all_close(result.x, {"rate": rate, "size": np.array([size, 0])}, rtol=1e-6)
    chex.assert_trees_all_close(result.stderr, {"rate": cov[1, 1] ** 0.5, "size": np.sqrt([cov[0, 0], 0])}, rtol=1e-4)
    np.testing.assert_allclose(result.covariance["rate"]["size"], [cov[0, 1], 0], rtol=1e-4)
    np.testing.assert_allclose(result.covariance["size"]["size"], [[cov[0, 0], 0], [0, 0]], rtol=1e-4)
    chex.assert_trees_all_equal(result.residuals, named(result.x))
    assert result.to_columns()["stderr['rate']"] == result.stderr["rate"]
    saved = Result.load(tmp_path / "fit.npz")
    chex.assert_trees_all_equal(*((each.covariance, each.residuals, each.njev) for each in (result, saved)))

    early = host_fit(counted, max_generations=7)
    chex.assert_trees_all_equal(*(host_fit(counted, max_evals=300, resume=each)._state for each in (early, None)))
    with pytest.raises(ValueError, match="gave 15 numbers before, but now 14"):
        host_fit(lambda p: np.ones(14 + (p["size"][0] == 1 and abs(p["rate"] - 30) < 1e-9)))


def test_the_sample_of_a_fit_opens_whole_and_resumes():
    old = Result.load(SAMPLE)  # saved from host_fit(max_generations=7)
    chex.assert_trees_all_close(old.residuals, named(old.x))
    assert old.stderr["size"].shape == (2,)
    longer = host_fit(resume=old)
    chex.assert_trees_all_equal_shapes_and_dtypes(old._state, longer._state)
    assert longer.x["rate"] == pytest.approx(reference()[0][1], rel=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: psajax.least_squares(misfit, [1, 1], 1, maximize=True), ValueError, "maximize does not go"),
        (lambda: psajax.least_squares(misfit, [1, 1], 1, absolute_sigma=Y), TypeError, "divide each residual"),
        (lambda: psajax.least_squares(Y, [1, 1], 1), TypeError, "residuals must be a function"),
        (lambda: psajax.least_squares(lambda p: p > 1, [1, 1], 1), TypeError, "must return numbers"),
        (lambda: psajax.least_squares(lambda p: None, [1, 1], 1, jit=False), ValueError, "returned no number"),
        (lambda: psajax.least_squares(lambda p: misfit(p, xp=np), [1, 1], 1), TypeError, "pass jit=False"),
        (lambda: psajax.minimize(jnp.sum, [1, 1], 1, gradients=jnp.cos), TypeError, "JAX differentiates fun itself"),
        (lambda: psajax.minimize(np.sum, [1, 1], 1, gradients=True, jit=False), ValueError, "drop jit=False"),
        (lambda: psajax.minimize(jnp.sum, [1, 1], 1, "cma", gradients=True), ValueError, "only method 'auto'"),
        (lambda: psajax.minimize(lambda p: opaque(p)[0], [1, 1], 1, gradients=True), TypeError, "cannot differentiate"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def opaque(p):
    like = jax.ShapeDtypeStruct(T.shape, p.dtype)
    return jax.pure_callback(lambda p: misfit(p, xp=np).astype(p.dtype), like, p, vmap_method="sequential")


@jax.custom_vjp
def only_backwards(p):
    return misfit(p)


only_backwards.defvjp(lambda p: (misfit(p), p), lambda p, pull: jax.vjp(misfit, p)[1](pull))


@pytest.mark.slow
def test_a_mode_that_fails_leaves_no_old_data_behind():
    data = np.ones(4)
    fun = jax.custom_vjp(lambda p: p[0] * jnp.exp(p[1] * data))
    fun.defvjp(lambda p: (fun.fun(p), p), lambda p, pull: jax.vjp(fun.fun, p)[1](pull))
    for value in (2, 3):
        data[:] = value
        result = psajax.least_squares(fun, [1, 1], 1, max_generations=1)
        assert (result.njev, result.fun) == (1, pytest.approx(4 * np.exp(2 * value), rel=1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "differentiates"), [(misfit, True), (only_backwards, True), (opaque, False)])
def test_float32_fits_take_the_derivatives_that_there_are(fun, differentiates):
    x, cov = reference(absolute_sigma=True)
    result = psajax.least_squares(fun, [1, 1], 1, absolute_sigma=True)
    assert result.success
    assert result.nfev < 1000
    assert (result.njev > 0) == differentiates
    np.testing.assert_allclose(result.x, x, rtol=1e-3)
    np.testing.assert_allclose(result.covariance, cov, rtol=5e-3)
    with pytest.raises(CheckpointError, match="gradients or residuals differs"):
        psajax.minimize(lambda p: jnp.sum(fun(p) ** 2), [1, 1], 1, resume=result)


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_a_batch_fits_each_data_set_and_names_the_runs_on_a_bound(force, plan):
    force(plan)
    data = Y + 0.1 * np.random.default_rng(1).normal(size=(6, 15))
    upper = psajax.per_run([[np.inf, 9]] * 5 + [[np.inf, 0.5]])
    settings = {"runs": 6, "run_args": (data,), "upper": upper, "dtype": "float64", "milestones": [1.0]}
    result = psajax.least_squares(misfit, [1, 0.1], 1, inject=[[5, 0.4]], history=True, **settings)
    assert result.success.all()
    assert (result.reached_at[:5] < 10).all()
    np.testing.assert_array_equal(result.history["popsize"].sum(axis=1), result.nfev)
    np.testing.assert_array_equal((result.history["popsize"] == 1).sum(axis=1), result.njev)
    for run, (x, cov) in enumerate(map(reference, data[:5])):
        np.testing.assert_allclose(result.x[run], x, rtol=1e-6)
        np.testing.assert_allclose(result.covariance[run], cov, rtol=1e-4)
    assert (result.x[5, 1], result.stderr[5, 1]) == (0.5, np.inf)
    assert ["On a bound, and so without a standard error: x[1]." in each for each in result.message] == [0] * 5 + [1]


@pytest.mark.slow
def test_a_product_of_parameters_is_undetermined_and_an_integer_stays_whole():
    def model(p):
        return misfit([p[0] * p[1], p[2]]) + (p[3] - 2.2)

    result = psajax.least_squares(model, [1, 1, 1, 5], 1, integrality=[0, 0, 0, 1], max_evals=6000, dtype="float64")
    assert result.x[3] == 2
    np.testing.assert_allclose([result.x[0] * result.x[1], result.x[2]], reference(Y + 0.2)[0], rtol=1e-5)
    assert np.isinf(result.stderr).tolist() == [True, True, False, True]
    assert "The data do not determine x[0], x[1]. Whole, and so without a standard error: x[3]." in result.message


@pytest.mark.slow
def test_other_methods_constraints_noise_and_stacks_of_points_also_give_a_fit():
    def stacked(points, keys):
        noise = 1e-3 * jax.vmap(jax.random.normal)(keys)[:, None]
        return jax.vmap(misfit)(points) + noise, points[:, 0] - 9

    settings = {"noisy": True, "vectorized": True, "constraints": True, "max_generations": 100}
    result, (x, cov) = psajax.least_squares(stacked, [1, 1], 1, "cma", **settings), reference()
    assert result.fun == pytest.approx(np.sum(result.residuals**2), rel=1e-5)
    np.testing.assert_allclose([result.x, result.stderr], [x, np.diag(cov) ** 0.5], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [None, False])
def test_an_accelerators_descents_take_the_cpus_steps(force, x64, gradients):
    def first_steps(plan):
        force(plan)
        keywords = {"runs": 2, "gradients": gradients, "max_generations": 6, "lower": 0.6, "max_popsize": 12}
        return psajax.least_squares(misfit, [1, 1], 1, **keywords).x

    np.testing.assert_allclose(first_steps("accelerator"), first_steps("cpu"), rtol=1e-8)


def test_a_runs_errors_do_not_depend_on_another_runs_start():
    def errors(other):
        starts = psajax.per_run([[other], [0.01]])
        call = {"log_scale": True, "runs": 2, "jit": False, "max_evals": 600}
        return psajax.least_squares(
            lambda p: p[0] + np.array([50, -50, 30, -30]) - 0.01, starts, starts, **call
        ).stderr[1]

    assert errors(0.01) == errors(1.0)
