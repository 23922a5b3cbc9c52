"""`has_aux`, through each way of calling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import Result, least_squares, minimize, sweep


def with_parts(x, shift=0.0):
    squares = (x - 1 - shift) ** 2
    return squares.sum(axis=-1), {"squares": squares, "first": x[..., 0]}


@pytest.mark.parametrize("keywords", [{}, {"jit": False}, {"jit": False, "vectorized": True, "runs": 2}])
def test_aux_is_that_of_the_best_point_and_is_saved(keywords, tmp_path):
    result = minimize(with_parts, [3, 4], 1, "cma", max_generations=5, has_aux=True, **keywords)
    result.save(tmp_path / "aux.npz")
    for each in (result, Result.load(tmp_path / "aux.npz")):
        np.testing.assert_allclose(each.aux["squares"].sum(axis=-1), result.fun, rtol=1e-6)
        np.testing.assert_array_equal(each.aux["first"], result.x[..., 0])


def test_a_python_function_may_give_any_object_and_a_file_keeps_its_text(tmp_path):
    thing = object()
    result = minimize(lambda x: (x @ x, ["=1+1", thing]), [3, 4], 1, "cma", jit=False, max_evals=30, has_aux=True)
    assert result.aux == ["=1+1", thing]
    with pytest.warns(UserWarning, match="aux"):
        result.save(tmp_path / "aux.npz")
    assert Result.load(tmp_path / "aux.npz").aux == ["=1+1", None]


@pytest.mark.slow
def test_aux_goes_with_noise_constraints_fits_and_sweeps():
    def noisy(x, key):
        return x @ x + (luck := jax.random.normal(key)), luck

    result = minimize(noisy, [3, 4], 1, "cma", noisy=True, max_evals=90, has_aux=True)
    assert result.x @ result.x + result.aux == pytest.approx(result.fun, abs=1e-5)
    result = minimize(lambda x: ((x @ x, 1 - x[0]), 2 * x), [3, 4], 1, "cma", constraints=True, has_aux=True)
    np.testing.assert_allclose(result.aux, [2, 0], atol=1e-2)
    fit = least_squares(lambda p: (p - jnp.arange(3.0), p[0]), [0.0], 1, has_aux=True)
    assert fit.aux == pytest.approx(1)
    table = sweep(with_parts, [3, 4], 1, {"method": ["cma", "psa"], "args": [0.0, 1.0]}, 2, has_aux=True)
    np.testing.assert_allclose(table.aux["first"], np.broadcast_to([[1], [2]], (2, 2, 2)), atol=1e-3)


def test_a_pair_without_has_aux_and_one_value_with_it_are_both_explained():
    with pytest.raises(TypeError, match="has_aux=True"):
        minimize(with_parts, [3, 4], 1)
    with pytest.raises(TypeError, match="has_aux=True"):
        minimize(with_parts, [3, 4], 1, jit=False)
    with pytest.raises(TypeError, match=r"pair \(value, aux\)"):
        minimize(jnp.sum, [3, 4], 1, has_aux=True)
