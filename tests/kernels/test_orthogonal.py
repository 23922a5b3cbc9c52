import jax
import numpy as np
import pytest

from psajax.kernels import orthogonal


def awkward(rows, n):
    """Matrices that are plain, of very different columns, of low rank, tiny, huge and empty."""
    random = np.random.default_rng(n)
    plain = random.normal(size=(rows, n))
    low_rank = plain * (np.arange(n) % 3 != 1)
    return np.stack([plain, plain * np.geomspace(1, 1e-5, n), low_rank, 1e-25 * plain, 1e25 * plain, 0 * plain])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 5, 40])
def test_the_singular_system_is_numpys(x64, n, dtype):
    matrices, eps = awkward(n, n).astype(dtype), np.finfo(dtype).eps
    identity = np.eye(n, dtype=dtype)
    found = jax.jit(jax.vmap(orthogonal.singular_system, (0, None)))(matrices, identity)
    for matrix, left, singular, rows in zip(matrices, *map(np.asarray, found), strict=True):
        expected = np.linalg.svd(matrix.astype(float), compute_uv=False)
        np.testing.assert_allclose(np.sort(singular)[::-1][:n], expected, atol=200 * eps * expected[0])
        np.testing.assert_allclose(left.T @ (singular[:, None] * rows), matrix, atol=200 * eps * expected[0])
        counts = singular > 4 * eps * expected[0]
        np.testing.assert_allclose(rows[counts] @ rows[counts].T, np.eye(counts.sum()), atol=200 * eps)


@pytest.mark.parametrize("n", [1, 4, 12])
def test_gram_and_schmidts_factor_has_the_matrixs_inner_products_in_float32(n):
    matrices = awkward(50, n).astype(np.float32)
    factors = jax.jit(jax.vmap(lambda matrix: orthogonal.leading_rows_of_r(matrix, n)))(matrices)
    for matrix, factor in zip(matrices.astype(float), np.asarray(factors, float), strict=True):
        lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        np.testing.assert_array_equal(factor, np.triu(factor))
        np.testing.assert_allclose(*((each / lengths).T @ (each / lengths) for each in (factor, matrix)), atol=1e-5)


def test_gram_and_schmidts_factor_solves_a_problem_that_the_normal_equations_cannot():
    design = np.vander(np.linspace(0, 1, 60), 7)  # its condition number is 2e4
    both = np.column_stack([design, design.sum(axis=1)]).astype(np.float32)
    factor = np.asarray(jax.jit(orthogonal.leading_rows_of_r, static_argnums=1)(both, 7), float)
    np.testing.assert_allclose(np.linalg.solve(factor[:, :-1], factor[:, -1]), 1, atol=0.01)


@pytest.mark.parametrize("n", [1, 6])
def test_the_inverse_is_numpys_also_with_zeros_on_the_diagonal(x64, n):
    matrix = awkward(n, n)[1] * (1 - np.eye(n) * (n > 1))
    np.testing.assert_allclose(jax.jit(orthogonal.inverse)(matrix), np.linalg.inv(matrix), rtol=1e-9)
