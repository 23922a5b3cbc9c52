"""Each fails if JAX renames or moves something that `psajax/compiler` relies on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from psajax.compiler import bodies, forks, jaxprs, names, trace

X, MATRIX = np.ones(3, np.float32), np.eye(3, dtype=np.float32)


def equations(function, *arguments):
    return list(jaxprs.equations(jax.make_jaxpr(function)(*arguments)))


def found(function, *arguments):
    return {each.primitive.name for each in equations(function, *arguments)}


def test_the_operations_that_take_any_number():
    def all_of_them(x):
        unary = [f(x) for f in (lax.neg, lax.exp, lax.log, lax.sqrt, lax.sin, lax.cos, lax.tanh, jax.jit(abs))]
        pairs = (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.le, lax.gt, lax.ge)
        others = lax.clamp(x, x, x), lax.select(x > x, x, x), x.astype(int), lax.broadcast(x, (2,))
        return unary, [f(x, x) for f in pairs], others

    assert found(all_of_them, X) >= names.TAKE_ANY_NUMBER


def test_the_routines_of_lapack():
    def all_of_them(a):
        linalg, v = lax.linalg, a[0]
        whole = (linalg.cholesky, linalg.eig, linalg.eigh, linalg.hessenberg, linalg.lu, linalg.qr, linalg.schur)
        solved = linalg.triangular_solve(a, a), linalg.tridiagonal_solve(v, v, v, a), linalg.tridiagonal(a)
        reflected = linalg.householder_product(a, v), linalg.ormqr(a, v, a), jnp.linalg.qr(a, mode="raw")
        return [f(a) for f in (*whole, linalg.svd)], solved, reflected

    assert found(all_of_them, MATRIX) >= names.LAPACK - {"geqp3"}  # only lowering makes that one


def test_what_holds_no_body_and_the_rules_for_derivatives():
    backward = jax.custom_vjp(jnp.sin)
    backward.defvjp(lambda x: (x, None), lambda _, dy: (dy,))

    def all_of_them(x):
        index = x.astype(int)
        reduced = lax.reduce(x, 0.0, lambda a, b: a + 2 * b, (0,))
        return jax.nn.relu(x), backward(x), reduced, x.at[index].set(x), x.at[index].add(x), jax.checkpoint(abs)(x)

    by_name = {each.primitive.name: each for each in equations(all_of_them, jnp.asarray(X))}
    if any(names.WRAPPER in each.params for each in by_name.values()):
        assert not jaxprs.has_wrappers(trace(all_of_them, X)[0]._jaxpr)
        return
    assert by_name.keys() >= names.HOLD_NO_BODY
    for name, parameters in names.DERIVATIVE_RULES.items():
        assert by_name[name].params.keys() >= set(parameters)


@pytest.mark.parametrize(
    ("function", "fact"),
    [
        (jnp.fft.fft, "has_fft"),
        (lambda x: lax.while_loop(lambda x: x[0] < 2, jnp.exp, x), "has_while_loop"),
        (lambda x: lax.cond(x[0] < 2, jnp.exp, jnp.sin, x), "has_branch"),
        (lambda x: jax.pure_callback(np.sin, x, x), "calls_python"),
        (lambda x: jax.experimental.io_callback(np.sin, x, x), "calls_python"),
        (lambda x: jax.debug.callback(print, x), "calls_python"),
        (lambda x: jax.debug.print("{}", x), "calls_python"),
    ],
)
def test_the_facts_of_a_program_are_seen_at_any_depth(function, fact):
    program = trace(lambda x: lax.map(jax.jit(function), x[None]), X)[0]
    facts = ("has_fft", "has_while_loop", "has_branch", "calls_python")
    assert [each for each in facts if getattr(program, each)] == [fact]


def test_a_rule_for_vmap_can_be_reached():
    function = jax.custom_batching.custom_vmap(jnp.sin)
    rule = function.def_vmap(lambda size, mapped, x: (x, True))
    (call,) = (each for each in equations(function, X) if each.primitive.name == names.CUSTOM_VMAP)
    assert call.params["rule"].rule is rule
    assert call.params["in_tree"].children()[1].num_leaves == 1


def test_the_caches_of_bodies_and_the_list_of_devices_are_where_they_were():
    jax.devices()
    assert bodies.CACHES
    assert forks.has_started()


def test_an_unknown_wrapper_is_compiled_again_and_may_hide_anything():
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda x, **_: x)
    first, second = (trace(lambda x: unknown.bind(x, **{names.WRAPPER: "one"}), X)[0] for _ in range(2))
    assert first != second
    assert (first.has_fft, first.has_while_loop, first.calls_python) == (True, True, True)
    assert bodies.may_be_in(first._jaxpr)


def test_an_unknown_operation_that_calls_a_program_may_hold_a_body(monkeypatch):
    jaxpr = jax.make_jaxpr(jax.jit(jnp.sin))(X)
    assert not bodies.may_be_in(jaxpr)
    monkeypatch.setattr(names, "HOLD_NO_BODY", frozenset())
    assert bodies.may_be_in(jaxpr)


def test_importing_needs_no_closed_jaxpr(python):
    assert python("-c", "import jax.extend.core as core; del core.ClosedJaxpr; import psajax").returncode == 0


@pytest.mark.slow
def test_the_upgrade_flags_change_nothing(python, root):
    flags = {flag.upper(): "1" for flag in names.UPGRADE_FLAGS}
    files = [root / "tests" / "compiler" / name for name in ("test_tracing.py", "test_names.py")]
    assert python("-m", "pytest", "-n0", "-p", "no:cacheprovider", *files, **flags).returncode == 0
