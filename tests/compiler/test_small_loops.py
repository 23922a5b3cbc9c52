"""Older XLA aborts the process on a kernel whose arguments it knows, so these loops begin from constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import psajax
from psajax.compiler import names, trace

POINTS = np.random.default_rng(0).uniform(0.5, 3, (3, 2, 4)).astype(np.float32)


def doubled(x, step=lambda y: y):
    return lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y + 0 * step(y), x)


def with_all_kinds_of_constants(x):
    def step(carry):
        total, empty, flag, phase, count = carry
        return total + x @ jnp.eye(4), empty, ~flag, phase * 1j, count + 1

    total, _, flag, phase, count = lax.while_loop(lambda c: c[0][0] < 9, step, (x, jnp.zeros((0, 2)), False, 1j, 0))
    return total + flag + phase.real + count


KERNELS = {
    "constants": with_all_kinds_of_constants,
    "only constants": lambda x: x * doubled(jnp.ones(1)),
    "nested": lambda x: doubled(x, doubled),
    "in a scan": lambda x: lax.scan(lambda y, _: (doubled(y) / 7, None), x, length=3)[0],
    "in a branch": lambda x: lax.cond(x[1] > 1.5, jax.jit(doubled), jnp.sin, x),
    "beside a callback": lambda x: doubled(jax.pure_callback(np.sqrt, x, x, vmap_method="sequential")),
}
AS_USUAL = {
    "no loop": jnp.sin,
    "large": lambda x: doubled(jnp.tile(x, 2000))[:4],
    "sort": lambda x: doubled(x, jnp.sort),
    "LAPACK": lambda x: doubled(x, lambda y: jnp.linalg.solve(jnp.diag(y), y)),
    "matrices": lambda x: doubled(x, lambda y: jnp.linalg.matrix_power(jnp.tile(y, (16, 4)), 2)[0, :4]),
    "callback": lambda x: doubled(x, lambda y: jax.pure_callback(np.sqrt, y, y, vmap_method="sequential")),
    "one of two": lambda x: doubled(x) + doubled(x, jnp.sort),
}


@pytest.mark.parametrize("name", KERNELS | AS_USUAL)
def test_small_loops_are_kernels_and_all_give_the_same_values(name, capfd):
    function = (KERNELS | AS_USUAL)[name]
    program, constants = trace(function, POINTS[0, 0])
    lowered = jax.jit(jax.vmap(jax.vmap(lambda x: program.point_by_point(constants, x)))).lower(POINTS)
    assert (names.IS_KERNEL in lowered.as_text()) == (name in KERNELS)
    np.testing.assert_allclose(lowered.compile()(POINTS), jax.vmap(jax.vmap(function))(POINTS), rtol=1e-5)
    assert not capfd.readouterr().err


def test_a_loop_that_only_the_compiler_can_refuse_gives_the_same_values():
    def function(x):
        return lax.while_loop(lambda y: y.sum() < 30, lambda y: y.at[y.astype(int) % 4].add(y), x)

    program, constants = trace(function, POINTS[0, 0])
    found = jax.jit(jax.vmap(lambda x: program.point_by_point(constants, x)))(POINTS[0])
    np.testing.assert_allclose(found, jax.vmap(function)(POINTS[0]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("adjoint", "runs"), [("ForwardMode", 3), ("RecursiveCheckpointAdjoint", None)])
def test_a_differential_equation_is_fitted_in_either_mode(adjoint, runs):
    diffrax, times = pytest.importorskip("diffrax"), np.linspace(0, 2, 5)

    def residuals(p):
        settings = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
        settings |= {"adjoint": getattr(diffrax, adjoint)(), "max_steps": 32, "throw": False}
        term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, p[1], p[0], **settings).ys - 3 * np.exp(-times / 2)

    fit = psajax.least_squares(residuals, [1.0, 1.0], 0.3, runs=runs, max_evals=60)
    np.testing.assert_allclose(fit.x, np.broadcast_to([0.5, 3], fit.x.shape), rtol=1e-3)
