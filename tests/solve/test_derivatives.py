"""Derivatives of a minimum, against analytic ones and optimistix's."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import PSACMAES, Params, least_squares, minimize

slow = pytest.mark.slow
A = np.array([[2.0, 0.5], [0.5, 1.0]])
T = np.linspace(0, 4, 15)
Y = 5 * np.exp(-0.5 * T) + 0.3 * np.random.default_rng(0).normal(size=15)


def both_modes(function, *values):
    """Return the Jacobian, after checking that forward and reverse mode agree."""
    places = tuple(range(len(values)))
    forward, reverse = jax.jit(lambda *given: [mode(function, places)(*given) for mode in (jax.jacfwd, jax.jacrev)])(
        *values
    )
    chex.assert_trees_all_close(forward, reverse, rtol=1e-4, atol=1e-6)
    return forward


def search(fun, x0=(0.3, 0.4), **keywords):
    return minimize(fun, x0, 1.0, "cma", **keywords)


def test_args_closed_over_values_and_bounds_all_have_derivatives():
    def solution(b, c, upper):
        found = search(lambda x, b: x @ A @ x / 2 - c * b @ x, args=(b,), upper=[upper, None])
        return jnp.append(found.x, found.fun)

    def exact(b, c, upper):
        x = jnp.linalg.solve(A, c * b)
        x = jnp.where(x[0] < upper, x, jnp.array([upper, (c * b[1] - A[1, 0] * upper) / A[1, 1]]))
        return jnp.append(x, x @ A @ x / 2 - c * b @ x)

    values = jnp.array([3.0, 1.0]), 2.0, jnp.array([9.0, 1.0, 2.86])  # the last bound is near, but not active
    found, wanted = (jax.vmap(jax.jacrev(each, (0, 1, 2)), (None, None, 0))(*values) for each in (solution, exact))
    chex.assert_trees_all_close(found, wanted, rtol=1e-4, atol=1e-5)


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


def projection(a):
    return a / jnp.linalg.norm(a)


CASES = {
    "an active constraint": (
        lambda a: search(lambda x: jnp.sum((x - a) ** 2), constraints=lambda x: x @ x - 1),
        projection,
    ),
    "an idle constraint": (
        lambda a: search(lambda x: jnp.sum((x - a) ** 2), constraints=lambda x: x @ x - 99),
        lambda a: a,
    ),
    "a linear value on a sphere": (lambda a: search(lambda x: -a @ x, equalities=lambda x: x @ x - 1), projection),
    "an equality without force": (
        lambda a: search(lambda x: jnp.sum((x - a) ** 2), equalities=lambda x: x[0] - x[1] + 1),
        lambda a: a.mean() + jnp.array([-0.5, 0.5]),
    ),
    "a constraint that moves, and a bound": (
        lambda a: search(jnp.sum, constraints=lambda x: a[0] - x[0] * x[1], lower=[a[1], 0], x0=(4, 4)),
        lambda a: jnp.array([a[1], a[0] / a[1]]),
    ),
    "a concave value in a corner": (lambda a: search(lambda x: -x @ x, lower=0, upper=a), lambda a: a),
    "equal bounds": (
        lambda a: search(lambda x: x @ A @ x, lower=[a[0], None], upper=[a[0], None]),
        lambda a: a[0] * jnp.array([1, -0.5]),
    ),
    "logarithms": (
        lambda a: search(lambda x: jnp.sum(jnp.log(x / (a * jnp.array([1e-4, 1e3]))) ** 2), log_scale=True),
        lambda a: a * jnp.array([1e-4, 1e3]),
    ),
    "an integer": (
        lambda a: search(
            lambda x: (x[0] - a[0] - 0.2) ** 2 + (x[1] - a[1] * x[0]) ** 2, (2, 5), integrality=[True, False]
        ),
        lambda a: jnp.array([2, 2 * a[1]]),
    ),
    "a rule for reverse mode": (lambda a: search(lambda x: jnp.sum((cubed(x) - a) ** 2), x0=(1, 1)), jnp.cbrt),
    "a maximum": (lambda a: search(lambda x: jnp.sum(a * x - jnp.exp(x)), maximize=True), jnp.log),
    "a while loop": (
        lambda a: search(
            lambda x: jnp.sum(
                (jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1] - a) ** 2
            )
        ),
        lambda a: a / 4,
    ),
    "several runs": (
        lambda a: search(lambda x, c: jnp.sum((x - c * a[1]) ** 2), runs=2, run_args=(a,)),
        lambda a: jnp.tile(a[:, None] * a[1], (1, 2)),
    ),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_derivative_is_the_analytic_one(name):
    (solve, exact), a = CASES[name], jnp.array([2.0, 3.0])
    np.testing.assert_allclose(both_modes(lambda a: solve(a).x, a)[0], jax.jacfwd(exact)(a), rtol=1e-3, atol=1e-5)


@slow
def test_a_fit_has_optimistixs_derivatives_and_second_ones_that_match_differences(x64):
    optimistix = pytest.importorskip("optimistix")

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * T) - y

    def ours(y):
        return least_squares(residuals, [1.0, 1.0], 1.0, args=(y,)).x

    def theirs(y):
        return optimistix.least_squares(residuals, optimistix.LevenbergMarquardt(1e-13, 1e-13), jnp.ones(2), y).value

    np.testing.assert_allclose(both_modes(ours, Y)[0], jax.jacrev(theirs)(Y), rtol=1e-7)
    slope, step = jax.jit(jax.grad(lambda y: ours(y)[1])), 1e-4 * np.cos(T)
    np.testing.assert_allclose(jax.jvp(slope, (Y,), (step,))[1], (slope(Y + step) - slope(Y - step)) / 2, rtol=1e-5)


@slow
def test_residuals_and_aux_follow_the_minimum_and_the_other_fields_give_nan():
    def fit(y):
        found = least_squares(lambda p: (p[0] - y, {"twice": 2 * p[0]}), [0.0], 1.0, has_aux=True)
        return found.residuals, found.aux["twice"], found.fun, (found.stderr[0], found.mean[0], found.sigma)

    y = jnp.array([1.0, 2.0, 6.0])
    residuals, twice, fun, others = jax.jit(jax.jacrev(fit))(y)
    chex.assert_trees_all_close((residuals, twice, fun), (1 / 3 - np.eye(3), np.full(3, 2 / 3), 2 * (y - 3)), atol=1e-5)
    assert np.isnan(others).all()


NO_DERIVATIVE = {
    "a kink": lambda a: search(lambda x: jnp.sum(abs(x - a))),
    "a kink in a bowl": lambda a: search(lambda x: jnp.sum(9 * abs(x - a) + x**2)),
    "a flat direction": lambda a: search(lambda x: (x[0] + x[1] - a) ** 2),
    "a plateau": lambda a: search(lambda x: jnp.sum(jnp.round(x - a) ** 2)),
    "a bound that just touches": lambda a: search(lambda x: jnp.sum((x - a) ** 2), upper=2.0),
    "an unfinished search": lambda a: search(lambda x: jnp.sum((x - 50 * a) ** 4), max_generations=2),
    "noise": lambda a: search(lambda x, key: jnp.sum((x - a) ** 2) + jax.random.normal(key), noisy=True, max_evals=99),
}


@slow
@pytest.mark.parametrize("name", NO_DERIVATIVE)
def test_a_derivative_that_does_not_exist_is_nan(name):
    found = jax.jit(lambda a: [mode(lambda a: NO_DERIVATIVE[name](a).x[0])(a) for mode in (jax.jacfwd, jax.jacrev)])(
        2.0
    )
    assert np.isnan(found).all()


@slow
def test_the_value_has_a_derivative_where_the_point_is_not_unique_but_not_at_a_kink():
    assert jax.grad(lambda a: search(lambda x: (x[0] + x[1] - a) ** 2 + 3 * a).fun)(2.0) == pytest.approx(3, abs=1e-3)
    assert np.isnan(jax.grad(lambda a: NO_DERIVATIVE["a kink"](a).fun)(2.0))


@slow
def test_a_run_without_a_derivative_can_be_masked_out_of_a_gradient():
    def total(a, weights):
        found = jax.vmap(lambda kink: search(lambda x: jnp.sum((x - a) ** 2 + kink * abs(x - a))).x[0])(jnp.arange(2.0))
        return weights @ found

    slope = jax.jit(jax.grad(total))
    assert slope(2.0, jnp.array([1.0, 0.0])) == pytest.approx(1, abs=1e-4)
    assert np.isnan(slope(2.0, jnp.ones(2)))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_step_gives_nan_and_not_0(mode):
    es = PSACMAES(2, 6)

    def best(centre):
        state = es.init(jax.random.key(0), [3, 4], 2)
        after = es.run(state, lambda x: jnp.sum((x - centre) ** 2), Params.original(), 5)
        return after.best_x[0], jax.lax.stop_gradient(after.best_x[0]) + centre

    through, beside = mode(best)(1.0)
    assert np.isnan(through)
    assert beside == 1
