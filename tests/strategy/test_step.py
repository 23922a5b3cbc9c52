import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from psajax import PSACMAES, Params, Status
from psajax.functions import rastrigin, sphere

ES = PSACMAES(2)
KEY = jax.random.key(0)


def start(key=KEY, **keywords):
    return ES.init(key, [3.0, 4.0], 2.0, **keywords)


def with_popsize(state, popsize):
    size = jnp.asarray(popsize, jnp.int32)
    return state._replace(search=state.search._replace(popsize=size, size=size.astype(state.sigma.dtype)))


def values(population, fun=rastrigin):
    return jax.vmap(fun)(population.x)


@pytest.mark.parametrize("popsize", [6, 47, 49, 500])
def test_garbage_in_masked_rows_changes_nothing_and_step_is_ask_then_tell(x64, popsize):
    state = with_popsize(start(), popsize)
    population = ES.ask(state)
    assert population.mask.tolist() == [True] * popsize + [False] * (3072 - popsize)
    clean = ES.tell(state, population, values(population), Params.original())
    for garbage in (np.nan, -np.inf, 1e300):
        dirty = population._replace(x=jnp.where(population.mask[:, None], population.x, garbage))
        fitness = jnp.where(population.mask, values(population), garbage)
        chex.assert_trees_all_equal(ES.tell(state, dirty, fitness, Params.original()), clean)
    chex.assert_trees_all_close(ES.step(state, rastrigin, Params.original()), clean, rtol=1e-10, atol=1e-13)


def test_an_increasing_transform_of_f_changes_no_update(x64):
    plain = warped = start()
    for _ in range(15):
        population = ES.ask(plain)
        plain, _ = ES.tell(plain, population, values(population), Params.reformulated())
        warped, _ = ES.tell(warped, ES.ask(warped), jnp.exp(values(population) / 9) - 7, Params.reformulated())
    chex.assert_trees_all_equal(plain.search, warped.search)


def test_a_run_alone_equals_that_run_in_a_batch_of_mixed_populations_rules_and_failures(x64):
    sizes = np.resize([6, 7, 13, 48, 49, 200, 384, 385, 3072, 6, 6], 1100)  # more than one block
    states = with_popsize(jax.vmap(start)(jax.random.split(KEY, len(sizes))), sizes)
    states = states._replace(status=states.status.at[4].set(int(Status.XTOL)))
    rules = [Params.original(), Params.reformulated(0.3), Params.scaled(0.9), Params.uncorrected()]
    params = jax.tree.map(lambda *leaves: np.resize(leaves, len(sizes)), *rules)
    offsets = jnp.zeros(len(sizes)).at[1].set(jnp.nan)

    def step(state, params, offset):
        return ES.step(state, lambda x: rastrigin(x) + offset, params)

    together = jax.jit(jax.vmap(step))(states, params, offsets)
    for run in [*range(12), 1099]:
        own, expected = jax.tree.map(lambda leaf, run=run: leaf[run], ((states, params, offsets), together))
        chex.assert_trees_all_close(step(*own), expected, rtol=1e-9, atol=1e-12)
    frozen = jax.tree.map(lambda leaf: leaf[4], (states, together[0]))
    chex.assert_trees_all_equal(*frozen)
    assert np.isfinite(together[0].mean).all()


@pytest.mark.slow
def test_the_batch_computes_at_most_two_rows_per_live_row():
    rows = []

    def counted(x):
        def note(batch):
            rows.append(batch.size)
            return batch

        return rastrigin(x) + 0 * jax.pure_callback(
            note, jax.ShapeDtypeStruct((), x.dtype), x[0], vmap_method="expand_dims"
        )

    run = jax.jit(jax.vmap(lambda key: ES.run(start(key), counted, Params.original(), 100)))
    live = run(jax.random.split(KEY, 1024)).evaluations.sum()
    assert live <= sum(rows) <= 2 * live


def test_sweeping_kappa_or_the_rule_compiles_nothing_new():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def sigma(state, params):
        return ES.step(state, rastrigin, params)[0].sigma

    settings = [Params.original(), Params.uncorrected(), Params.scaled(np.float32(0.3)), Params.scaled(jnp.array(0.7))]
    settings += [Params.reformulated(1, 3, alpha=2, beta=0.2, max_evals=1e4, target=0)]
    assert len({float(sigma(start(), params)) for params in settings}) >= 3  # with λ at 6, some rules agree


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "es",
    [
        PSACMAES(1),
        PSACMAES(3, 7),
        PSACMAES(30, active=True, restarts="auto"),
        PSACMAES(3, None, "diagonal", restarts="plain"),
    ],
    ids=repr,
)
def test_shapes_and_dtypes_survive_a_step_under_strict_promotion(x64, es, dtype):
    def steps(key):
        state = es.init(key, np.ones(es.dim), 1, lower=-3, inject=np.zeros(es.dim), dtype=dtype)
        population = es.ask(state)
        told, _ = es.tell(state, population, population.x[:, 0], Params.scaled(0.5))
        return state, told, es.run(state, sphere, Params.reformulated(), 3)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        states = jax.jit(jax.vmap(steps)).lower(jax.random.split(KEY, 40)).out_info
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)
    assert states[0].best_x.dtype == dtype


def test_five_thousand_steps_past_convergence_leave_a_float32_state_finite():
    def step(state, _):
        return ES.step(state, rastrigin, Params.original())[0], None

    end = jax.lax.scan(step, start(), length=5500)[0]
    assert end.status in (Status.XTOL, Status.FTOL)
    assert end.generation < 500
    chex.assert_tree_all_finite(end)
    assert not ES.ask(end).mask.any()


def test_bounds_hold_under_jit_and_vmap_and_differ_per_run(x64):
    def solve(key, lower):
        state = ES.init(key, lower + 1, 5, lower=lower, upper=jnp.array([9, lower[1] + 1]))

        def guarded(x):
            return jnp.where(jnp.all((x >= lower) & (x <= state.space.upper)), sphere(x), -jnp.inf)

        return ES.run(state, guarded, Params.original())

    lowers = jnp.array([[1.0, 2.0], [-3.0, 0.5], [0.1, -0.5]])
    end = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 3), lowers)
    np.testing.assert_allclose(end.mean, np.maximum(lowers, 0), atol=1e-5)
    assert np.isin(end.status, (Status.XTOL, Status.FTOL)).all()


def test_kappa_may_be_an_optax_schedule():
    params, state, factors = Params.scaled(optax.linear_schedule(1.0, 0.5, 2)), start(), []
    for _ in range(4):
        state, info = ES.step(state, rastrigin, params)
        factors.append(info.sigma_after / info.sigma_before / info.ratio)
    np.testing.assert_allclose(factors, [1, 0.75, 0.5, 0.5], rtol=1e-5)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_each_key_of_a_batch_counts(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    np.testing.assert_array_equal(jax.vmap(start)(keys).key, [start(key).key for key in keys])
    assert len(np.unique(jax.vmap(start)(keys).key)) == 6


@pytest.mark.parametrize("limit", [1e10, 10**10, np.inf, None, np.uint32(2**32 - 1), jnp.float32(1e10)], ids=repr)
def test_a_limit_beyond_int32_is_no_limit(limit):
    params = Params.original()._replace(max_evals=limit, patience=limit)
    assert ES.step(start(), rastrigin, params)[0].status == Status.RUNNING


def test_a_schedule_may_close_over_a_traced_value():
    es = PSACMAES(2, 6)

    @jax.jit
    def factor(kappa):
        _, info = es.step(es.init(KEY, [3, 4], 2), sphere, Params.scaled(lambda generation: kappa))
        return info.sigma_after / info.sigma_before

    assert factor(0.25) == 0.25


def test_the_first_candidates_have_the_covariance_asked_for(x64):
    cov, sigma = np.array([[1, -0.8], [-0.8, 2]]), np.array([0.1, 30])
    state = with_popsize(ES.init(KEY, [0, 0], sigma, cov=cov), 3072)
    np.testing.assert_allclose(state.sigma**2 * state.cov, sigma[:, None] * cov * sigma)
    np.testing.assert_allclose(np.cov(ES.ask(state).x.T / sigma[:, None]), cov, atol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PSACMAES(0), "dim must be at least 1"),
        (lambda: PSACMAES(2, factorization="eigen"), "unknown factorization"),
        (lambda: Params.reformulated(kappa=1.5), "kappa must be between 0 and 1"),
        (lambda: ES.init(KEY, [1, 2], 0), "sigma must be greater than 0"),
        (lambda: ES.init(KEY, [1, 2, 3], 1), r"mean must have shape \(2,\)"),
        (lambda: ES.init(KEY, [1, 2], 1, upper=1), r"mean\[1\] = 2 is outside"),
        (lambda: ES.init(KEY, [1, 2], 1, dtype="float64"), "jax_enable_x64"),
        (lambda: ES.tell(start(), ES.ask(start()), np.zeros(6), Params.original()), "each of the 3072 rows"),
        (lambda: ES.step(start(), lambda x: x, Params.original()), "must return one number"),
        (lambda: ES.step(start(), sphere, Params.scaled(np.ones(2))), "jax.vmap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_fails_its_run_at_once_and_no_other():
    es = PSACMAES(2, 6)
    good = {"mean": [3, 4], "sigma": 1, "cov": [[1, 0.9], [0.9, 1]], "lower": -9, "kappa": 0.5, "beta": 0.4}
    changes = [
        {"cov": [[1e-12, 0], [0, 1e12]], "kappa": 0},
        *({"cov": cov} for cov in ([[1, 1], [1, 1]], [[0.1, 0.3], [0.3, 0.9]], [[1, 0], [0, -1]], [[1, 0.5], [0, 1]])),
        *({"sigma": sigma} for sigma in (-1, 0, np.nan, np.inf)),
        *({"kappa": kappa} for kappa in (-1, 2, np.nan)),
        *({"mean": [np.nan, 0]}, {"lower": 10}, {"lower": np.nan}, {"beta": 0}),
    ]

    def run(given):
        state = es.init(KEY, given["mean"], given["sigma"], cov=given["cov"], lower=given["lower"], upper=9)
        return es.run(state, sphere, Params.reformulated(given["kappa"], beta=given["beta"]), 2)

    runs = [good | change for change in [{}, *changes]]
    end = jax.jit(jax.vmap(run))({name: np.array([each[name] for each in runs], np.float32) for name in good})
    assert end.status.tolist() == [Status.RUNNING] * 2 + [Status.INVALID_INPUT] * (len(changes) - 1)
    assert end.generation.tolist() == [2] * 2 + [0] * (len(changes) - 1)
