import jax
import jax.numpy as jnp
import numpy as np

from psajax.batch.tracing import traced_objective

X = np.ones(2, np.float32)
OFFSET = 0.0


def shifted(x):
    return jnp.sum(x) + OFFSET


def value(fun):
    objective, data = traced_objective(fun, X, None)
    return objective.function(X, None, data)


def test_new_lambdas_with_one_program_are_equal_and_other_programs_are_not():
    first, second, third = (traced_objective(lambda x, c=c: jnp.sum(x * c), X, None)[0] for c in (2.0, 2.0, 2.5))
    assert first == second != third


def test_constants_of_an_inner_jit_tell_programs_apart():
    def make(table):
        return jax.jit(lambda x: jnp.sum(x * table))

    first, second = (traced_objective(make(np.array(table, np.float32)), X, None) for table in ([1, 2], [1, 3]))
    assert first[0] != second[0] or not np.array_equal(first[1], second[1])


def test_changed_globals_and_arrays_are_noticed(monkeypatch):
    assert value(shifted) == 2
    monkeypatch.setitem(globals(), "OFFSET", 5.0)
    assert value(shifted) == 7
    weights = np.ones(2, np.float32)

    def weighted(x):
        return jnp.sum(float(weights[0]) * x)

    assert value(weighted) == 2
    weights[0] = 4
    assert value(weighted) == 8
