import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from psajax.core.weights import rank_weights
from psajax.features.box import Box
from psajax.generation.structure import Structure
from psajax.kernels import draws, hints, lanes, matrices, ranking, segments, triangular, wide_ranking


def test_the_generator_is_jaxs_threefry():
    words = np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)
    np.testing.assert_array_equal(draws.threefry(*words), jax.extend.random.threefry2x32_p.bind(*words))


def test_the_quantile_function_is_accurate_to_its_ends():
    u = np.concatenate([np.linspace(-0.999, 0.999, 10_000), 1 - np.geomspace(2**-24, 1e-3, 1000)]).astype(np.float32)
    np.testing.assert_allclose(draws.normal_quantile(u), np.sqrt(2) * special.erfinv(u.astype(float)), rtol=2e-5)


def test_draws_are_normal_and_unrelated_between_seeds_streams_and_generations():
    key, position = np.array([[0, 0], [0, 1]], np.uint32), np.arange(50_000)[:, None]
    samples = np.hstack([draws.normal(key, s, np.full(2, g), position, np.float32) for s in (0, 1) for g in (0, 1)])
    assert stats.kstest(samples.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(samples.T), np.eye(8), atol=0.02)


@pytest.mark.parametrize(("n", "cpu"), [(1, 0), (3, 0), (7, 0), (19, 0), (33, 0), (3, 1), (10, 1), (24, 1)])
def test_every_cholesky_kernel_agrees_with_numpy(x64, n, cpu):
    random = np.random.default_rng(n)
    a, vector = random.normal(size=(3, n, n + 2)), random.normal(size=(3, n))
    matrix = a @ a.transpose(0, 2, 1)

    def kernels(matrix, vector, right):
        with hints.compiling_for(cpu=cpu):
            lower, solved = triangular.cholesky_and_solve(matrix, vector)
            return lower, solved, triangular.solve_lower(lower, right)

    lower, solved, many = lanes.lanes_first(jax.jit(kernels)(*lanes.lanes_last((matrix, vector, a))))
    np.testing.assert_allclose(many, np.linalg.solve(lower, a), atol=1e-9)
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(solved, np.linalg.solve(lower, vector[..., None])[..., 0], atol=1e-9)


@pytest.mark.parametrize(("n", "rows", "count"), [(3, 5, 1), (40, 7, 1), (20, 9, 3), (5, 100, 8), (35, 67, 8)])
def test_every_product_of_a_cpu_agrees_with_numpy(x64, n, rows, count):
    random = np.random.default_rng(n)
    a, b, c = random.normal(size=(n, n, count)), *random.normal(size=(2, n, rows, count))

    def products(a, b, c):
        return (
            matrices.matmul(a, b),
            matrices.gram(b, c),
            matrices.weighted_sum(c[0], b),
            matrices.row_norms(a, b[:, 0] ** 2),
        )

    with hints.compiling_for(cpu=True):
        found = jax.jit(products)(a, b, c)
    expected = [np.einsum("ikl,kjl->ijl", a, b), np.einsum("ikl,jkl->ijl", b, c), np.sum(b * c[0], axis=1)]
    expected.append(np.linalg.norm(a, axis=1))
    for own, numpys in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, numpys, atol=1e-12)


@pytest.mark.parametrize("rows", [7, 100, 3000])
def test_float32_weights_keep_their_digits_by_counting_and_by_sorting(rows):
    values = np.random.default_rng(0).integers(rows, size=(rows, 1)).astype(np.float32)
    values[-2:], live = np.nan, rows - 2
    popsize = jnp.array([live])

    @jax.jit
    def weights(values):
        ranks = ranking.ranker(values, popsize[0], rows)(values)
        return rank_weights(*ranks, popsize, Structure(2, 2, rows).constants(popsize, np.float32), rows)[0]

    by_rank = np.maximum(np.log((live + 1) / 2 / np.arange(1, live + 1)), 0)
    expected = np.array([by_rank[np.sort(values[:live, 0]) == v].mean() for v in values[:live, 0]]) / by_rank.sum()
    np.testing.assert_allclose(weights(values)[:live, 0], expected, atol=2e-6 * expected.max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tile_rows", [100, 600])
def test_ranks_are_exact_on_both_sides_of_the_change_to_bisection(dtype, tile_rows, x64):
    random = np.random.default_rng(0)
    pool = np.concatenate([[-np.inf, -0.0, 0, np.inf], random.normal(size=300) * 10.0 ** random.integers(-30, 30, 300)])
    rank = jax.jit(lambda values, live: ranking.ranker(values, live, tile_rows)(values[:tile_rows]))
    for live in (1024, 1025, 1200):
        values = random.choice(pool, (1200, 2)).astype(dtype)
        values[:4, 0], values[live:], values[700:, 1] = pool[:4], np.nan, np.nan
        smaller, not_larger = rank(values, np.int32(live))
        np.testing.assert_array_equal(smaller, np.sum(values[:, None] < values[:tile_rows], axis=0))
        np.testing.assert_array_equal(not_larger, np.sum(values[:, None] <= values[:tile_rows], axis=0))


@pytest.mark.parametrize("pairs", [0, 600_000, 2**27], ids=["sorted", "counted, by choice", "counted"])
def test_segments_are_ranked_and_summed_among_themselves(monkeypatch, pairs):
    monkeypatch.setattr(wide_ranking, "_most_pairs", lambda values: pairs)
    monkeypatch.setattr(wide_ranking, "_FEW_PAIRS", 0)  # so that it takes several turns
    lengths = np.array([1, 70, 2, 8, 9, 1, 1, *np.random.default_rng(1).integers(1, 71, 30)])
    head = np.repeat(np.cumsum(lengths) - lengths, lengths).astype(np.int32)
    count = np.repeat(np.maximum(3 * lengths - np.arange(len(lengths)) % 5, 1), lengths).astype(np.int32)
    values = np.random.default_rng(0).choice([-0.0, 0, 1, 2, 3, np.inf], (3, len(head))).astype(np.float32)
    values[3 * (np.arange(len(head)) - head) + np.arange(3)[:, None] >= count] = np.nan
    smaller, not_larger = map(
        np.asarray, jax.jit(wide_ranking.rank_segments, static_argnums=3)(values, head, count, 210)
    )
    assert values.size > 4 * 512  # so it is sorted in windows
    for row, lane in np.argwhere(~np.isnan(values)):
        rivals = values[:, head == head[lane]]
        assert smaller[row, lane] == np.sum(rivals < values[row, lane])
        assert not_larger[row, lane] == np.sum(rivals <= values[row, lane])
    terms = np.where(head == 71, np.nan, np.arange(len(head), dtype=np.float32))
    sums = jax.jit(lambda: segments.reduce_to_heads(jnp.add, terms, jnp.asarray(head), jnp.int32(70)))()
    np.testing.assert_array_equal(sums[np.unique(head)], np.add.reduceat(terms, np.unique(head)))


def test_a_tiles_ranks_are_exact_where_float32_cannot_tell_its_values_apart(x64):
    plain = np.random.default_rng(0).normal(size=(70, 1))
    plain[60:] = np.nan
    awkward = ([1, 1 + 1e-15], [2, 2], [np.inf, np.inf], [-np.inf, 0], [1e300, 1e301], [-1e308, 1e308], [np.inf, 0])
    lanes = [plain, 1e9 + plain, 1e-200 * plain, np.inf * plain**2]
    lanes += [np.concatenate([np.array(pair, float)[:, None], plain[2:]]) for pair in awkward]

    @jax.jit
    def rank(values):
        with hints.compiling_for(cpu=True):
            return ranking.rank_tile(values, jnp.int32(60))

    for lane in lanes:
        values = np.concatenate([plain, lane], axis=1)
        for counts, compare in zip(rank(values), (np.less, np.less_equal), strict=True):
            np.testing.assert_array_equal(counts[:60], compare(values[:, None], values).sum(axis=0)[:60])


def test_folding_stays_inside_and_unfolding_finds_the_nearest_preimage(x64):
    lower, upper = np.array([-1, 0, -np.inf, -np.inf, 2]), np.array([3, np.inf, 5, np.inf, 2])
    bounds = Box.around(lower, upper, np.ones(5), np.ones(5))
    x = np.random.default_rng(0).normal(scale=30, size=(2000, 5))
    folded = bounds.fold(x)
    assert ((folded >= lower) & (folded <= upper)).all()
    np.testing.assert_allclose(bounds.unfold(folded, x), x, atol=1e-7)
    np.testing.assert_array_equal(bounds.fold(np.full(5, 2.0)), 2)
