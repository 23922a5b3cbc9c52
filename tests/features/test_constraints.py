import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import psajax
from psajax import Status, minimize
from psajax.batch.objective import Data
from psajax.features.constraints.repair import GRADIENTS
from psajax.features.constraints.spelling import Constraints
from psajax.features.objectives import Function
from psajax.kernels.quadratic import nonnegative

N = 4
E = np.eye(N)
both_ways = pytest.mark.parametrize("jit", [True, False], ids=["gradients", "black box"])


def problem(rows=(), limits=(), scale=1.0, ball=np.inf, f_fails=False, g_fails_below=-np.inf):
    """Data for one program that serves most tests: three planes, and a ball around (3, 3, 3, 3)."""
    planes, offsets = np.zeros((3, N)), np.ones(3)
    planes[: len(rows)], offsets[: len(rows)] = np.reshape(rows, (-1, N)), limits
    numbers = {"ball": min(ball, 100.0), "f_fails": float(f_fails), "g_fails_below": g_fails_below}
    return {"planes": planes, "offsets": offsets, "scale": np.ones(N) * scale} | numbers


def limits(x, p):
    xp = jnp if isinstance(x, jax.Array) else np
    g = p["scale"] * xp.append(p["planes"] @ x - p["offsets"], xp.sum((x - 3) ** 2) - p["ball"] ** 2)
    return xp.where(x[1] < p["g_fails_below"], np.nan, g)


def sphere(x, p):
    xp = jnp if isinstance(x, jax.Array) else np
    return xp.where((p["f_fails"] > 0) & xp.any(limits(x, p) > 0), np.nan, xp.sum(x**2))


def solve(p, jit, x0=(-2.0,) * N, **keywords):
    keywords = {"max_evals": 5000, "bounds": (-5, 5), "dtype": "float64", "runs": 3 if jit else 1} | keywords
    return minimize(sphere, x0, args=(p,), constraints=limits, jit=jit, **keywords)


BEYOND_3 = {"type": "ineq", "fun": lambda x: x[0] - 3}
CORNER = {"rows": [-E[0], -E[1] - E[2]], "limits": [-1, -1]}
SOLVABLE = {
    "an infeasible start": (problem(**CORNER), [1, 0.5, 0.5, 0]),
    "a millionth of the box": (problem(ball=0.2), [2.9] * N),
    "scales of 1e9 and 1e-9": (problem(**CORNER, scale=[1e9, 1e-9, 1, 1]), [1, 0.5, 0.5, 0]),
    "one given twice": (problem([*CORNER["rows"], -E[0]], [-1, -1, -1]), [1, 0.5, 0.5, 0]),
    "g is NaN in part": (problem(**CORNER, g_fails_below=0.3), [1, 0.5, 0.5, 0]),
    "f is NaN outside": (problem(**CORNER, f_fails=True), [1, 0.5, 0.5, 0]),
    "none is active": (problem([E[0]], [4]), [0] * N),
}


@both_ways
@pytest.mark.parametrize("name", SOLVABLE)
def test_it_is_solved(name, jit):
    p, solution = SOLVABLE[name]
    result = solve(p, jit)
    assert result.success.all()
    assert (result.feasible & (result.violation == 0)).all()
    assert all((limits(x, p) <= 0).all() for x in result.x)
    np.testing.assert_allclose(result.x, np.tile(solution, (len(result.x), 1)), atol=1e-5)
    np.testing.assert_allclose(result.fun, np.sum(result.x**2, axis=1), atol=1e-14)


@both_ways
def test_constraints_that_contradict_each_other_end_the_run(jit, tmp_path):
    p = problem([E[0], -E[0]], [-1, -1], scale=[1, 3, 1, 1])
    result = solve(p, jit, max_evals=None, target=1e9)
    assert (result.status == Status.INFEASIBLE).all()
    assert not (result.success | result.feasible).any()
    assert (result.nfev < 25_000).all()
    np.testing.assert_allclose(result.violation, [limits(x, p).max() for x in result.x])
    np.testing.assert_allclose(result.violation, 1.5, rtol=0.02)
    np.testing.assert_allclose(result.fun, np.sum(result.x**2, axis=1))
    assert f"constraints[{limits(result.x[0], p).argmax()}]" in result.message[0]
    result.save(tmp_path / "result.npz")
    assert list(psajax.Result.load(tmp_path / "result.npz").message) == list(result.message)


@both_ways
def test_a_checkpoint_resumes_bit_for_bit_and_only_with_its_constraints(jit, tmp_path):
    p, path = problem(**CORNER), tmp_path / "search.npz"
    solve(p, jit, max_evals=300, checkpoint=path)
    keywords = {"args": (p,), "bounds": (-5, 5), "dtype": "float64", "runs": 3 if jit else 1, "jit": jit}
    for other in (None, lambda x, p: limits(x, p) + 0.01, lambda x, p: limits(x, p)[:2]):
        with pytest.raises(psajax.CheckpointError, match="constraint"):
            minimize(sphere, (-2.0,) * N, constraints=other, checkpoint=path, **keywords)
    np.testing.assert_array_equal(solve(p, jit, max_evals=3000, checkpoint=path).x, solve(p, jit, max_evals=3000).x)


def test_polish_stays_feasible():
    p = problem(**CORNER)
    result = solve(p, True, max_evals=200, polish=optax.sgd(0.1))
    assert all((limits(x, p) <= 0).all() for x in result.x)


@pytest.mark.slow
def test_a_vertex_among_200_inactive_constraints():
    random = np.random.default_rng(0)
    rows = np.vstack([-E - 0.3 * random.normal(size=(N, N)), random.normal(size=(200, N))])
    vertex, slack = np.arange(N) / 2, np.r_[np.zeros(N), random.uniform(0.5, 3, 200)]
    planes, slope = optimize.LinearConstraint(rows, -np.inf, rows @ vertex + slack), -rows[:N].sum(axis=0)
    result = minimize(lambda x: slope @ x, np.full(N, 5.0), 2.0, "cma", constraints=planes, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x, vertex, atol=1e-9)


@pytest.mark.slow
def test_most_searches_follow_a_winding_constraint_and_the_others_claim_no_success():
    def simulate(x):
        v = x * jnp.exp(0.05 * jnp.sin(10 * jnp.log(jnp.abs(x) + 1e-30)))
        return 1 + 10 * v.sum() + 1e-3 * v @ v + 10 * (v[0] - v[1]) ** 2, -v.sum()

    keywords = {"constraints": True, "dtype": "float64", "max_evals": 40_000}
    result = minimize(simulate, np.arange(N) - 2.0, 1.0, "cma", 24, **keywords)
    assert np.median(result.fun) < 1 + 1e-6
    assert result.success.sum() >= 12
    assert result.fun[result.success].max() < 1 + 1e-6
    assert any("still falls along the constraints" in message for message in result.message)


@pytest.mark.slow
def test_an_equality_on_a_sphere_in_float32_on_an_accelerators_plan(force):
    force("accelerator")
    result = minimize(
        lambda x: x["a"].sum(), {"a": np.zeros(N)}, 1.0, "psa", 4, equalities=lambda x: x["a"] @ x["a"] - 1
    )
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -2, atol=5e-6)
    assert np.abs(np.sum(result.x["a"].astype(float) ** 2, axis=1) - 1).max() <= 1.2e-6


@pytest.mark.parametrize("kind", ["a loop", "a rule for reverse mode", "a callback", "a long Python loop"])
def test_gradients_are_taken_in_whichever_mode_works(kind):
    reverse_only = jax.custom_vjp(lambda x: jnp.tile(x, 2))
    reverse_only.defvjp(lambda x: (jnp.tile(x, 2), None), lambda _, dy: (dy[:N] + dy[N:],))
    g = {
        "a loop": lambda x: jax.lax.while_loop(lambda y: y > 9, lambda y: y / 2, x[0]),
        "a rule for reverse mode": reverse_only,
        "a callback": lambda x: jax.pure_callback(np.abs, x, x, vmap_method="sequential"),
        "a long Python loop": lambda x: functools.reduce(jnp.minimum, [(x[0] - i) ** 2 for i in range(400)]),
    }[kind]
    objective, data = Function(jnp.sum, constraints=Constraints.of(g, None, 0)).traced(jnp.ones(N), None)
    gradients = objective.offers(Data.of(data), jnp.zeros(1, int)).get(GRADIENTS)
    assert (gradients is None) == (kind in ("a callback", "a long Python loop"))
    if gradients is not None:
        np.testing.assert_array_equal(gradients(jnp.ones((N, 1)))[1][0, :, 0], E[0])


@pytest.mark.slow
def test_under_noise_the_mean_finds_the_constrained_optimum():
    def noisy(x, key):
        return jnp.sum(x**2) + 0.1 * jax.random.normal(key)

    result = minimize(noisy, np.zeros(N), 1.0, "psa", noisy=True, constraints=lambda x: 1 - x[0], max_evals=30_000)
    np.testing.assert_allclose(result.mean, E[0], atol=0.1)


def test_one_simulation_gives_value_and_constraints_and_the_best_feasible_point_is_kept():
    p, seen = problem(**CORNER), []

    def simulate(x):
        seen.append((np.sum(x**2), limits(x, p)))
        return -seen[-1][0], seen[-1][1]

    keywords = {"bounds": (-5, 5), "jit": False, "maximize": True, "constraints": True}
    result = minimize(simulate, np.zeros(N), target=-1.51, **keywords)
    assert (result.status, result.nfev) == (Status.TARGET, len(seen) - 1)  # the review repeats the best point
    assert -result.fun == min(value for value, g in seen if (g <= 0).all()) >= 1.5


@pytest.mark.parametrize("calls", [3, 100])
def test_an_exception_loses_no_feasible_point_and_resumes(calls):
    p, seen = problem(**CORNER), []

    def crashing(x, p):
        if len(seen) == calls:
            raise OSError
        seen.append(np.sum(x**2) if (limits(x, p) <= 0).all() else np.inf)
        return np.sum(x**2)

    keywords = {"args": (p,), "bounds": (-5, 5), "jit": False, "constraints": limits, "target": 1.5001}
    with pytest.raises(OSError, match="partial_result") as caught:
        minimize(crashing, np.full(N, 2.0), **keywords)
    partial = caught.value.partial_result
    assert (partial.fun, partial.feasible) == (min(seen), True)
    assert minimize(sphere, np.full(N, 2.0), resume=partial, **keywords).success


def test_ask_and_tell_take_the_values():
    p, search = problem(**CORNER), psajax.AskTell(np.zeros(N), bounds=(-5, 5), target=1.75001)

    def tell(search):
        x = search.ask()
        search.tell(x, np.sum(x**2, axis=1), [limits(row, p)[:2] for row in x], equalities=x[:, 3] - 0.5)

    tell(search)
    search = psajax.AskTell(np.zeros(N), bounds=(-5, 5), target=1.75001, max_evals=5000, resume=search.result)
    with pytest.raises(ValueError, match="every generation"):
        search.tell(search.ask(), np.zeros(len(search.ask())))
    while not search.done:
        tell(search)
    assert search.result.success
    np.testing.assert_allclose(search.result.x, [1, 0.5, 0.5, 0.5], atol=0.01)


def test_scipys_constraints_keep_their_signs():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        optimize.NonlinearConstraint(lambda x: x[1] + x[2], 1, np.inf),
        {"type": "eq", "fun": lambda x: x[3] - 0.5},
    ]
    keywords = {"method": psajax.scipy_method, "bounds": [(-5, 5)] * N, "constraints": constraints}
    result = optimize.minimize(lambda x, power: np.sum(x**power), np.zeros(N), (2,), **keywords)
    assert (result.success, result.maxcv) == (True, 0)
    np.testing.assert_allclose(result.x, [1, 0.5, 0.5, 0.5], atol=1e-5)


def budget(x, limit=1.0):
    return x.sum() - limit


def budget_of_k(x, k=1.0):
    return x.sum() - k


@pytest.mark.parametrize(
    ("constraints", "k", "solution"),
    [
        (budget, 5.0, [1 / 3] * 3),
        (budget_of_k, 6.0, [2] * 3),
        ([lambda x, i=i: x[i] + 1 - x[i + 1] for i in range(2)], 0, [-1, 0, 1]),
    ],
)
def test_a_default_stands_unless_it_has_the_name_of_funs_parameter(constraints, k, solution):
    keywords = {"args": (k,), "constraints": constraints, "jit": False}
    result = minimize(lambda x, k: np.sum((x - k) ** 2), np.zeros(3), 1.0, "cma", **keywords)
    np.testing.assert_allclose(result.x, solution, atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "noisy", "gets"),
    [
        (lambda x: (), False, ()),
        (lambda x, p, q: (p, q), False, ("A", "B")),
        (lambda x, a: (a,), False, ("A",)),
        (lambda x, a=0, b=0: (a, b), False, ("A", "B")),
        (lambda x, own=0, b=0: (own, b), False, (0, "B")),
        (lambda x, b=0, a=0: (b, a), False, (0, 0)),
        (lambda x, p, q, own=0: (p, q, own), False, ("A", "B", 0)),
        (lambda x, *rest, own=0: (*rest, own), False, ("A", "B", 0)),
        (lambda x, own=0, *rest: (own, *rest), False, (0,)),
        (functools.partial(lambda x, own: (own,), own=0), False, (0,)),
        (lambda x, p, q: (p, q), True, ("A", "B")),
        (lambda x, p, q, r: (p, q, r), True, ("KEY", "A", "B")),
        (lambda x, key, a, b=0: (key, a, b), True, ("KEY", "A", "B")),
        (lambda x, key=0: (key,), True, ("KEY",)),
        (lambda x, own=0: (own,), True, (0,)),
    ],
)
def test_which_arguments_a_constraint_gets(constraint, noisy, gets):
    fun = (lambda x, key, a, b: 0) if noisy else (lambda x, a, b: 0)
    assert Constraints.of(constraint, None, 0, fun, 2, noisy).values("X", "KEY", ("A", "B")) == [gets]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_searches_that_end_on_one_constrained_minimum_agree(seed):
    keywords = {"bounds": (0, 20), "constraints": lambda x: x[:-1] + 0.1 - x[1:], "jit": False, "seed": seed}
    result = minimize(optimize.rosen, np.full(3, 10.0), **keywords)
    assert result.success
    assert result.nfev < 30_000


@pytest.mark.parametrize(
    ("keywords", "solution"),
    [
        ({"constraints": ({"type": "ineq", "fun": lambda x, i=i: x[i] - 1} for i in range(2))}, [1, 1]),
        ({"constraints": np.array([{"type": "ineq", "fun": lambda x: x[0] - 1, "name": "least"}])}, [1, 0]),
        ({"constraints": [{"type": "ineq", "fun": lambda x: x[:0]}, optimize.Bounds(1, 9)]}, [1, 1]),
        ({"constraints": {"type": "eq", "fun": lambda x: []}}, [0, 0]),
        ({"constraints": optimize.NonlinearConstraint(np.sum, -np.inf, np.inf)}, [0, 0]),
        ({"bounds": [(3, 3), (2, 2)]}, [3, 2]),
        ({"bounds": [(3, 3), (2, 2)], "constraints": optimize.Bounds(1, 9)}, [3, 2]),
    ],
    ids=["generator", "a further key", "one is empty", "all are empty", "no side", "all held", "held and feasible"],
)
@pytest.mark.slow
def test_what_scipy_accepts_is_accepted(keywords, solution):
    options = {"method": "cma", "maxiter": np.inf}
    result = optimize.minimize(lambda x: x @ x, [3, 2], method=psajax.scipy_method, options=options, **keywords)
    assert (result.success, result.maxcv) == (True, 0)
    np.testing.assert_allclose(result.x, solution, atol=1e-5)


def test_the_only_point_may_be_infeasible_and_a_misspelt_key_is_named():
    with pytest.raises(ValueError, match="did you mean 'args'"):
        minimize(np.sum, [1, 2], 1, jit=False, constraints=BEYOND_3 | {"arg": ()})
    result = minimize(np.sum, [1, 2], bounds=[(1, 1), (2, 2)], jit=False, constraints=BEYOND_3)
    assert (result.success, result.feasible, result.violation, result.x.tolist()) == (False, False, 2, [1, 2])


def test_a_compiled_constraint_may_have_no_values():
    result = minimize(lambda x: (x[0] - 1) ** 2, [0.0], 1, "cma", constraints=lambda x: x[:0])
    assert (result.success, result.feasible, result.x) == (True, True, pytest.approx(1, abs=1e-4))


@pytest.mark.slow
def test_the_step_takes_constraints_under_vmap():
    es, params = psajax.PSACMAES(2, max_popsize=6), psajax.Params.uncorrected()

    def run(key, least):
        def g(x):
            return least - x[0]

        def step(state, _):
            population = es.ask(state)
            values = jnp.sum(population.x**2, axis=1)
            return es.tell(state, population, values, params, constraints=jax.vmap(g)(population.x))[0], None

        state = jax.lax.scan(step, es.init(key, jnp.zeros(2), 1.0, constraints=g), length=5)[0]
        return es.run(state, lambda x: jnp.sum(x**2), params, 300, constraints=g)

    least = jnp.array([1.0, 2.0, 3.0])
    states = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3), least)
    assert (states.violation == 0).all()
    np.testing.assert_allclose(states.best_f, least**2, rtol=1e-5)


@both_ways
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": optimize.NonlinearConstraint(lambda x: x, [0, 0], [1, 1])}, "gives 4 values"),
        ({"constraints": optimize.LinearConstraint(np.ones((1, 3)), 0, 1)}, "3 columns"),
        ({"constraints": lambda x: x[0] > 1}, "how far"),
        ({"constraints": lambda x: None}, "real numbers"),
        ({"constraints": lambda x, y: x}, "must take the point"),
        ({"constraints": lambda x: x.T, "vectorized": True}, "a row for each"),
        ({"constraints": True}, "must return the tuple"),
        ({"constraints": {"type": "leq", "fun": abs}}, "choose from ineq, eq"),
        ({"constraints": 3}, "must be a function"),
        ({"equalities": abs, "constraint_tol": -1}, "constraint_tol must be at least 0"),
        ({"constraints": abs, "surrogate": True}, "surrogate"),
    ],
)
def test_a_wrong_constraint_is_named(keywords, words, jit):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda x: x.sum(axis=-1), np.zeros(N), bounds=(-5, 5), jit=jit, **keywords)


def test_the_quadratic_programs_agree_with_scipy(x64):
    random = np.random.default_rng(0)
    rows, linear = random.normal(size=(6, 8, 50)) / 3, random.normal(size=(6, 50))
    rows[5], linear[5] = rows[4], linear[4]
    found = nonnegative(jnp.array(rows), jnp.array(linear), 1e-3, jnp.zeros((6, 50), bool), linear, 6)
    for lane in range(50):
        root = np.linalg.cholesky(rows[..., lane] @ rows[..., lane].T + 1e-3 * np.eye(6))
        expected = optimize.nnls(root.T, np.linalg.solve(root, linear[:, lane]))[0]
        np.testing.assert_allclose(found[:, lane], expected, atol=1e-8)
