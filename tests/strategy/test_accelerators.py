"""What can be checked of a GPU or TPU program without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import PSACMAES, Params
from psajax.functions import rastrigin


@pytest.mark.parametrize(
    ("platform", "es", "constraints"),
    [
        ("cuda", PSACMAES(10, active=True, restarts="auto"), None),
        ("cuda", PSACMAES(40, 15), None),
        ("tpu", PSACMAES(40, 60, restarts="plain"), None),
        ("tpu", PSACMAES(40, 20, "diagonal"), None),
        ("cuda", PSACMAES(4, 8, integrality=[True, False, False, False]), jnp.cos),
    ],
    ids=lambda value: getattr(value, "__name__", repr(value)),
)
def test_the_step_and_the_loop_lower_cleanly(x64, platform, es, constraints):
    def program(key, params):
        key, x0 = jax.random.wrap_key_data(key), jnp.ones(es.dim, jnp.float32)
        state = es.init(key, x0, 1, lower=-5, upper=5, constraints=constraints)
        state, _ = es.step(state, rastrigin, params, constraints=constraints)
        return es.run(state, rastrigin, params, 100, constraints=constraints).best_f

    def batch(keys, kappa):
        return jax.vmap(program, (0, None))(keys, Params.reformulated(kappa))

    arguments = jax.ShapeDtypeStruct((777, 2), "uint32"), jax.ShapeDtypeStruct((), "float32")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = jax.export.export(jax.jit(batch), platforms=[platform])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(
        r"callback|stablehlo\.(infeed|outfeed|send|recv)|annotate_device_placement", re.sub(r"#loc.*", "", text)
    )
    assert not re.search(r"tensor<[\dx]*f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or es.dim <= 16 or es.factorization == "diagonal"
    assert all("HIGHEST" in product for product in products)


def lowered_for_a_gpu(fun):
    es = PSACMAES(3, 7)
    step = jax.vmap(lambda key: es.step(es.init(key, jnp.ones(3), 1), fun, Params.original())[0].best_f)
    return jax.jit(step).trace(jax.random.split(jax.random.key(0), 5)).lower(lowering_platforms=("cuda",)).as_text()


def test_the_objectives_products_keep_all_their_digits_unless_the_caller_says_otherwise():
    matrix = np.ones((123, 3), np.float32)

    def precisions(fun):
        lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*123x.*", lowered_for_a_gpu(fun))
        return {word for line in lines for word in re.findall("DEFAULT|HIGHEST|HIGH", line)}

    product = jax.jit(lambda x: jnp.sum(matrix @ x))
    product(np.ones(3, np.float32))  # a trace from before must not be used again
    assert precisions(product) == {"HIGHEST"}
    assert precisions(lambda x: jnp.sum(jax.grad(lambda x: jnp.sum(jnp.sin(matrix @ x)))(x))) == {"HIGHEST"}
    assert precisions(lambda x: jnp.sum(jnp.dot(matrix, x, precision="default"))) == {"DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(product) == {"HIGH"}
