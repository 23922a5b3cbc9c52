"""A function's program and data are those of the moment, whatever Python reaches them through."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import PSACMAES, Params
from psajax.features.objectives import Function

X = np.ones(2, np.float32)
OFFSET = 0.0
TABLE = np.zeros(2, np.float32)


def traced(fun):
    return Function(fun).traced(X, None)


def as_compiled_after(first, second):
    """The second objective's value as a cache gives it: by the first one's program, if the two are equal."""
    objective = first[0] if first[0] == second[0] else second[0]
    return float(jax.vmap(lambda x: objective.function(x, None, second[1]))(X[None])[0])


class ReadsClass:
    offset = 0.0

    def __call__(self, x):
        return jnp.sum(x) + self.offset


class ReadsGlobal:
    def __call__(self, x):
        return jnp.sum(x) + OFFSET


@pytest.mark.parametrize(
    ("fun", "owner", "name"),
    [
        (ReadsClass(), ReadsClass, "offset"),
        (ReadsGlobal(), sys.modules[__name__], "OFFSET"),
        (lambda x: jnp.sum(x) + sys.modules[__name__].OFFSET, sys.modules[__name__], "OFFSET"),
    ],
    ids=["class attribute", "global in __call__", "module attribute"],
)
def test_a_changed_number_is_noticed(monkeypatch, fun, owner, name):
    first = traced(fun)
    assert traced(fun)[0] == first[0]
    monkeypatch.setattr(owner, name, 5.0)
    assert as_compiled_after(first, traced(fun)) == 7


def shifted(x, *_):
    return x + OFFSET + TABLE


def scanned(x, _):
    return shifted(x), None


def counted(_, x):
    return shifted(x)


def is_first(carry):
    return carry[0] < 1


def looped(carry):
    return carry[0] + 1, shifted(carry[1])


def not_read(x):
    return x


RECOMPUTED = jax.checkpoint(shifted)
OWN_JVP, OWN_VJP = jax.custom_jvp(shifted), jax.custom_vjp(shifted)
OWN_JVP.defjvp(lambda x, dx: (shifted(*x), dx[0]))
OWN_VJP.defvjp(lambda x: (shifted(x), None), lambda _, dy: (dy,))
BODIES = {
    "custom_jvp": OWN_JVP,
    "custom_vjp": OWN_VJP,
    "scan": lambda x: jax.lax.scan(scanned, x, length=1)[0],
    "fori_loop": lambda x: jax.lax.fori_loop(0, 1, counted, x),
    "while_loop": lambda x: jax.lax.while_loop(is_first, looped, (0, x))[1],
    "cond": lambda x: jax.lax.cond(x[0] > 0, shifted, not_read, x),
    "switch": lambda x: jax.lax.switch(x[0].astype(int), [not_read, shifted], x),
    "map": lambda x: jax.lax.map(shifted, x[None])[0],
    "checkpoint": lambda x: jax.checkpoint(shifted)(x),
    "a decorated checkpoint": RECOMPUTED,
    "a checkpoint that a derivative hides": lambda x: jax.vjp(RECOMPUTED, x)[0],
    "a gradient": lambda x: jax.grad(lambda x: jnp.sum(RECOMPUTED(x) ** 2) / 2)(x),
}


@pytest.mark.parametrize("name", BODIES)
def test_the_body_of_a_loop_or_a_branch_reads_its_globals_again(monkeypatch, name):
    def fun(x):
        return jnp.sum(BODIES[name](x))

    monkeypatch.setattr(sys.modules[__name__], "TABLE", np.zeros(2, np.float32))
    first = traced(fun)
    assert traced(fun)[0] == first[0]
    TABLE[:] = 1
    assert as_compiled_after(first, traced(fun)) == 4
    monkeypatch.setattr(sys.modules[__name__], "OFFSET", 5.0)
    assert as_compiled_after(first, traced(fun)) == 14


def test_rules_that_differ_only_for_an_unbatched_argument_are_told_apart():
    def with_rule(offset):
        total = jax.custom_batching.custom_vmap(lambda x, y: jnp.sum(x * y))
        total.def_vmap(lambda size, mapped, x, y: (jnp.sum(x * y, axis=1) + offset * (not mapped[1]), True))
        return lambda x: total(x, jnp.ones(2))

    assert traced(with_rule(0))[0] == traced(with_rule(0))[0]
    assert as_compiled_after(traced(with_rule(0)), traced(with_rule(5))) == 7


def test_a_changed_weight_is_noticed_and_is_data():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind the newest JAX
    layer = nnx.Linear(2, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    first = traced(layer)
    layer.bias[...] += 5
    assert traced(layer)[0] == first[0]
    assert as_compiled_after(first, traced(layer)) == 7


def with_own_rule(table):
    total = jax.custom_batching.custom_vmap(lambda x: jnp.sum(x * table))
    total.def_vmap(lambda size, mapped, x: (jnp.sum(x[:, None] * table, axis=(1, 2)), True))
    return total


def with_own_derivative(kind, table):
    total = kind(lambda x: jnp.sum(x * table))
    if kind is jax.custom_jvp:
        total.defjvp(lambda x, dx: (x[0][0], dx[0][0]))
    else:
        total.defvjp(lambda x: (x[0], None), lambda _, dy: (jnp.full(2, dy),))
    return total


WRAPPERS = {
    "plain": lambda table: lambda x: jnp.sum(x * table),
    "asarray": lambda table: lambda x: jnp.sum(x * jnp.asarray(table)),
    "jit": lambda table: jax.jit(lambda x: jnp.sum(x * table)),
    "jit in scan": lambda table: (
        lambda x: jax.lax.scan(lambda _, __: (jax.jit(lambda x: jnp.sum(x * table))(x), None), 0.0, length=1)[0]
    ),
    "checkpoint": lambda table: jax.checkpoint(lambda x: jax.nn.relu(jnp.sum(x * table))),
    "custom_jvp": lambda table: with_own_derivative(jax.custom_jvp, table),
    "custom_vjp": lambda table: with_own_derivative(jax.custom_vjp, table),
}


@pytest.mark.parametrize("shape", [(), (2,), (500, 2)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_an_array_refilled_in_place_is_read_again(wrap, dtype, shape):
    table = np.ones(shape, dtype)
    first = traced(wrap(table))
    table[...] = 3
    assert as_compiled_after(first, traced(wrap(table))) == 3 * max(table.size, 2)
    assert as_compiled_after(first, traced(wrap(np.ones(shape, dtype)))) == max(table.size, 2)


@pytest.mark.parametrize("wrap", [*WRAPPERS.values(), with_own_rule], ids=[*WRAPPERS, "custom_vmap"])
def test_large_arrays_tell_programs_apart_by_their_contents(wrap):
    first, same, other = (traced(wrap(jnp.ones((500, 2)).at[250, 0].set(value))) for value in (1, 1, 2))
    assert first[0] == same[0]
    assert as_compiled_after(first, other) == 1001


def test_signed_zeros_and_the_precision_of_products_tell_programs_apart():
    assert traced(lambda x: jnp.arctan2(0.0, -x[0]))[0] != traced(lambda x: jnp.arctan2(-0.0, -x[0]))[0]

    def product(x):
        return x @ x

    default = traced(product)[0]
    with jax.default_matmul_precision("tensorfloat32"):
        assert traced(product)[0] != default


@dataclasses.dataclass
class Simulator:
    offset: float

    def run(self, x):
        return np.float32(np.sum(x) + self.offset)


def test_callbacks_are_equal_only_if_they_run_the_same_code_on_the_same_variables():
    def calling(simulator):
        def fun(x):
            jax.debug.callback(lambda x: None, x)
            return jax.pure_callback(lambda x: simulator.run(x), x[0], x, vmap_method="sequential")

        return fun

    fun = calling(Simulator(0))
    assert traced(fun)[0] == traced(fun)[0]
    assert traced(fun)[0] != traced(calling(Simulator(0)))[0]
    assert as_compiled_after(traced(fun), traced(calling(Simulator(5)))) == 7


def test_a_schedule_a_start_and_told_values_are_those_of_the_moment():
    now = {"kappa": 0.5, "start": 7.0}
    params = Params.scaled(lambda generation: now["kappa"])
    es = PSACMAES(1, 4, restarts="plain", start=lambda key: jnp.full(1, now["start"]))
    state = es.init(jax.random.key(0), [0], 1)
    about_to_end = state._replace(search=state.search._replace(blind=state.search.blind + 99))
    population, fitness = es.ask(state), np.empty(4)
    for now["kappa"], now["start"] in [(0.5, 7.0), (0.25, -2.0)]:
        fitness[:] = np.arange(4) + now["start"]
        after, info = es.tell(state, population, fitness, params)
        assert (after.best_f, info.sigma_after / info.sigma_before) == (now["start"], now["kappa"])
        assert es.tell(about_to_end, population, np.ma.masked_all(4), params)[0].mean == now["start"]
