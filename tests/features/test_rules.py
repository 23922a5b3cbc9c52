import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, Branch, CheckpointError, Params, Status
from psajax.core import correction
from psajax.core.constants import constant_table
from psajax.covariance import FORMS
from psajax.functions import rastrigin

SMALL = {"max_popsize": 24, "max_generations": 12, "runs": 4, "history": True, "dtype": "float64"}


def by_hand(step, kappa=0.5, significance=6):
    damping = jnp.where(jnp.abs(step.next_size - step.size) < significance, kappa, 1)
    return jnp.where(step.p_sigma_norm < step.expected_norm, damping * step.ratio, 1)


def powered(step, power=0.5):
    return step.ratio**power


def capped(step, growth=1.1):
    return jnp.minimum(step.wanted, growth * step.size)


def test_the_papers_rule_by_hand_gives_the_built_in_runs():
    grid = {"correction": ["reformulated", by_hand, correction.reformulated], "kappa": [0.3, 0.7]}
    table = psajax.sweep(rastrigin, [3, 4], 2, grid, significance=2, **SMALL)
    assert table.grid["correction"].tolist() == ["reformulated", "by_hand", "reformulated #2"]
    assert len(np.unique(table.history["branch"])) == 3
    assert not np.allclose(table.sigma[0, 0], table.sigma[0, 1])
    for own in (1, 2):
        chex.assert_trees_all_close(*({name: each[i] for name, each in table.history.items()} for i in (0, own)))


def test_the_bounded_rule_multiplies_up_to_the_ratio_at_its_edge():
    grid = {"correction": ["bounded", by_hand]}  # the program of the test above
    found = psajax.sweep(rastrigin, [3, 4], 2, grid | {"kappa": [0.3, 0.5, 0.7]}, **SMALL).history
    size, popsize, branch = (found[name][0] for name in ("size", "popsize", "branch"))
    rho = constant_table(2, 6, 24, FORMS["cholesky"]).rho
    product = np.cumprod(found["sigma_after"][0] / found["sigma_before"][0], axis=-1)
    np.testing.assert_allclose(product, rho[np.minimum(size.round().astype(int), 12) - 6] / rho[0])
    ends_within = (popsize <= 12).astype(int) + (size.round() <= 12)
    clear_of_edge = (popsize != 12) & (size.round() != 12)
    np.testing.assert_array_equal(branch[clear_of_edge], ends_within[clear_of_edge])
    assert set(branch.ravel()) == set(Branch)


@pytest.fixture(scope="module")
def swept():
    grid = {"correction": ["none", "original", powered], "population": [None, capped], "power": [0, 1]}
    return psajax.sweep(rastrigin, [3, 4], 2, grid, growth=1.05, **SMALL), grid


def test_a_keyword_parameter_is_a_number_that_a_grid_varies(swept):
    sigma = swept[0].sigma
    np.testing.assert_allclose(sigma[2, :, 0], sigma[0, :, 0])
    np.testing.assert_allclose(sigma[2, :, 1], sigma[1, :, 1])
    assert not np.allclose(sigma[0], sigma[1])


def test_a_population_rule_sets_the_next_size(swept):
    size = swept[0].history["size"]
    growth = size[..., 1:] / size[..., :-1]
    assert growth[:, 1].max() == pytest.approx(1.05)
    assert growth[:, 0].max() > 1.1
    assert size.min() == 6


def test_new_numbers_compile_nothing(swept, compiled):
    psajax.sweep(rastrigin, [3, 4], 2, swept[1] | {"power": [0.2, 0.4]}, growth=1.2, **SMALL)
    assert not compiled


@pytest.mark.parametrize("factorization", ["cholesky", "diagonal"])
def test_a_rule_sees_the_scalars_of_its_run(x64, factorization):
    seen = []

    def watching(step):
        jax.debug.callback(seen.append, step)
        return 1

    es = PSACMAES(3, 24, factorization, correction=watching)
    before = es.init(jax.random.key(0), jnp.ones(3), jnp.array([1.0, 2.0, 3.0]))
    after, info = es.step(before, rastrigin, Params.original())
    jax.effects_barrier()
    wanted = 7 * np.exp(0.4 * (0.64 - info.p_theta_squared / 1.4))
    expected = psajax.Step(
        0, 3, 7, wanted, info.p_sigma_norm, 1.5968, info.p_theta_squared, 0.64, after.spread, info.size, info.ratio
    )
    np.testing.assert_allclose(seen[0], expected, rtol=1e-3)
    assert info.branch == Branch.SKIPPED
    assert after.sigma == info.sigma_before


@pytest.mark.parametrize("runs", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_a_rule_that_prints_shows_each_generation_once(runs):
    seen = []

    def printing(step):
        jax.jit(lambda number: jax.debug.callback(seen.append, number))(step.generation)
        return step.ratio

    psajax.minimize(rastrigin, [3, 4], 2, "cma", runs, correction=printing, max_generations=3)
    assert sorted(seen) == [0, 1, 2]


@pytest.mark.slow
def test_the_step_takes_traced_numbers_and_closures():
    def last_sigma(power, weights):
        def rule(step, power):
            return jnp.dot(weights, jnp.stack([step.ratio**power, 1]))

        es = PSACMAES(2, 24, correction=functools.partial(rule, power=power))
        state = PSACMAES(2, 24).init(jax.random.key(1), jnp.array([3.0, 4.0]), 2.0)
        return es.run(state, rastrigin, Params.reformulated(), 4).sigma

    none, also_none, full = jax.vmap(last_sigma)(jnp.array([0.0, 1.0, 1.0]), jnp.array([[1.0, 0], [0, 1], [1, 0]]))
    assert none == also_none != full


@pytest.mark.slow
def test_a_senseless_answer_fails_its_run_alone_even_with_restarts():
    def factor(step, then=1.0):
        return jnp.where(step.generation == 3, then, step.ratio)

    def size(step, later=6.0):
        return jnp.where(step.generation == 3, later, step.wanted)

    grid = {"then": [1, 0, -1, np.inf], "later": [-5, np.inf]}
    keywords = {"method": "psa", "restarts": True, **SMALL}
    table = psajax.sweep(rastrigin, [3, 4], 2, grid, correction=factor, population=size, **keywords)
    assert (table.status[0] == Status.MAX_GENERATIONS).all()
    assert table.history["size"][0, :, 0, 3].tolist() == [6, 24]
    assert (table.status[1:] == Status.INVALID_RULE).all()
    assert (table.nit[1:] == 4).all()
    assert not table.success.any()
    assert np.isfinite(table.sigma).all()


@pytest.mark.parametrize("kind", ["correction", "population"])
def test_nan_from_a_rule_ends_ask_and_tell(kind):
    search = psajax.AskTell([3, 4], 2, "psa", max_popsize=24, **{kind: lambda step: jnp.log(-step.size)})
    search.tell(x := search.ask(), np.sum(x**2, axis=1))
    assert search.done
    assert "Your rule gave NaN" in search.result.message


@pytest.mark.slow
def test_a_broken_covariance_is_not_blamed_on_a_rule_that_reads_it():
    es = PSACMAES(2, 24, correction=lambda step: step.spread / step.spread)
    state = es.init(jax.random.key(0), jnp.ones(2), 1.0)
    state = state._replace(search=state.search._replace(p_c=jnp.full(2, jnp.nan)))
    assert es.step(state, rastrigin, Params.original())[0].status == Status.ILL_CONDITIONED


@pytest.mark.slow
def test_a_rules_parameter_takes_over_the_name_of_an_option():
    def idle(step, alpha=0.5):
        return step.ratio + 0 * alpha

    table = psajax.sweep(rastrigin, [3, 4], 2, {"correction": [idle, "original"], "alpha": [1.4, 3]}, **SMALL)
    np.testing.assert_allclose(table.sigma[0], table.sigma[1, [0, 0]])
    assert not np.allclose(*table.sigma[1])


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"correction": lambda step: jnp.ones(step.dim)}, ValueError, r"correction <lambda> .* shape \(2,\)"),
        ({"population": lambda step: None}, TypeError, "population <lambda> must return one real number"),
        ({"correction": lambda step: 1 if step.size > 8 else 2}, TypeError, "jnp.where"),
        ({"population": lambda step: step.size * step.ratio}, TypeError, "only a correction has"),
        ({"correction": lambda: 1}, TypeError, "take a psajax.Step"),
        ({"correction": lambda step, power: power}, TypeError, "needs a value for power"),
        ({"correction": powered, "powr": 1}, TypeError, "did you mean 'power'"),
        ({"correction": powered, "power": [1, 2]}, ValueError, "power must be one number"),
        ({"correction": powered, "kappa": 0.5}, ValueError, "no such parameter"),
        ({"population": capped, "method": "cma"}, ValueError, "fixed population"),
        ({"population": "standart"}, ValueError, "did you mean 'standard'"),
    ],
)
def test_a_bad_rule_is_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        psajax.minimize(rastrigin, [3, 4], 2, **keywords)


@pytest.mark.slow
def test_a_checkpoint_notices_a_changed_rule(tmp_path):
    def search(rule, generations=6, checkpoint=tmp_path / "run.npz", **numbers):
        keywords = {"correction": rule, "max_generations": generations, "checkpoint": checkpoint, "runs": 2}
        return psajax.minimize(rastrigin, [3, 4], 2, "psa", max_popsize=24, **keywords, **numbers)

    search(powered, 3)
    late = lambda step: jnp.where(step.generation > 5000, 1, step.ratio**0.5)  # noqa: E731
    for rule, numbers in ((powered, {"power": 0.51}), (late, {}), ("none", {}), (None, {})):
        with pytest.raises(CheckpointError, match=r"correction or population differs|options differs"):
            search(rule, **numbers)
    renamed = lambda step, exponent=0.5: step.ratio**exponent  # noqa: E731
    chex.assert_trees_all_equal(search(renamed)._state, search(powered, checkpoint=None)._state)
