"""Older XLA aborts the process on a kernel that it cannot compile, so each name on the list is tried."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from psajax.compiler import jaxprs, names, one_kernel

X = np.linspace(0.1, 0.9, 8, dtype=np.float32)


def everything(x, unused):
    whole, row = (9 * x).astype(jnp.int32), x.reshape(2, 4).T
    bits = lax.shift_right_logical(whole << 2, 1) ^ ~(whole >> 1) | whole & 3
    tests = jnp.stack([x < 0.5, x <= 0.5, x > 0.3, x >= 0.3, whole == 2, whole != 3, jnp.isfinite(x)])
    smooth = [-x, x**3, x**x, lax.rem(x, 0.25), lax.clamp(0.2, x, 0.7), jnp.maximum(x, 0.5) / jnp.minimum(x, 0.5) - x]
    smooth += [f(x) for f in (jnp.exp, jnp.log, jnp.sqrt, jnp.sin, jnp.cos, jnp.tanh, jnp.square, lax.rsqrt, lax.erfc)]
    steps = [f(9 * x - 4) for f in (jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round)]
    moved = [x[whole % 8], jnp.pad(x[1:], (0, 1)), jnp.concatenate(jnp.unstack(row)), jnp.where(tests[0], x, 0)]
    moved += [lax.dynamic_update_slice(x, lax.dynamic_slice(x, [whole[1]], [2]), [whole[4]]), jnp.arange(8) * x[0]]
    moved += lax.split(x, [3, 5])
    reduced = [x.sum(), x.max(), x.min(), tests.all(), tests.any(), lax.optimization_barrier(x)[None].squeeze()]
    looped = [lax.while_loop(lambda y: y[0] < 3, lambda y: 2 * y, x), lax.fori_loop(0, 3, lambda _, y: y * y, x)]
    chosen = lax.cond(x[0] > 0, lambda: x, lambda: 1 + x)
    return bits, lax.bitcast_convert_type(x, jnp.int32), smooth, steps, moved, reduced, looped, chosen


def compiled_text_and_results(function, *arguments):
    program = jax.jit(one_kernel(static=0)(function)).lower(*arguments).compile()
    return program.as_text().partition("ENTRY")[2], program(*arguments)


def test_every_listed_operation_runs_in_one_kernel_with_an_argument_that_is_not_read():
    used = {each.primitive.name for each in jaxprs.equations(jax.make_jaxpr(everything)(X, X))}
    assert (names.CALL_NO_LIBRARY | names.REDUCE) - used <= {"stack", "unstack"}  # which older JAX spells out
    text, results = compiled_text_and_results(everything, X, X)
    assert "xla_cpu_small_call" in text
    assert " fusion(" not in text
    for got, wanted in zip(jax.tree.leaves(results), jax.tree.leaves(jax.jit(everything)(X, X)), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("function", [jnp.sort, lambda x: x @ x, lambda x: jnp.tile(x, 1000).sum(), jnp.fft.fft])
def test_what_may_call_a_library_is_compiled_as_usual(function):
    text, result = compiled_text_and_results(function, X)
    assert "xla_cpu_small_call" not in text
    np.testing.assert_allclose(result, function(X), rtol=1e-5, atol=1e-6)


def test_constants_that_jax_passes_as_arguments_abort_nothing(python):
    code = "import psajax; print(psajax.minimize(lambda x: x @ x, [1, 2], 1, 'psa', max_generations=2).nit)"
    assert python("-c", code, **{names.HOISTS_CONSTANTS.upper(): "1"}).stdout.strip() == "2"
