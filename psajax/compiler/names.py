"""The names in JAX's traced programs on which psajax relies. `tests/compiler/test_names.py` holds JAX to each.

Where a name decides whether an old program or trace is used again, one that is unknown means no.
"""

# Python's numbers in these become arguments. Elsewhere the compiler may need to know one, as it does an exponent.
TAKE_ANY_NUMBER = frozenset(
    {"add", "sub", "mul", "div", "rem", "neg", "max", "min", "clamp", "lt", "le", "gt", "ge", "select_n", "jit"}
    | {"convert_element_type", "broadcast_in_dim", "exp", "log", "sqrt", "sin", "cos", "tanh"}
)

# These call a program that is no remembered body of the caller's; under `jit` it is, but that is JAX's promise.
HOLD_NO_BODY = frozenset({"jit", "custom_jvp_call", "custom_vjp_call", "reduce", "scatter", "scatter-add"})

# New objects in every trace, and used only by derivatives, which are taken before a program is compared.
DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "remat2": ("policy",),
}

LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"}
    | {"svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)

# In the text of a lowered program.
CUSTOM_CALL, LAPACK_PREFIX, CALL_NOTHING = r"custom_call @([\w$.]+)", "lapack_", ("Sharding",)

# The attributes of a call that XLA compiles for a CPU as one kernel, and what such a call may hold.
IS_KERNEL = "xla_cpu_small_call"
ONE_KERNEL = {IS_KERNEL: "true", "inlineable": "false"}
QUICKLY = {"xla_backend_optimization_level": 0}
REDUCE = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"})
PRODUCT, ALWAYS_LIBRARY = "dot_general", frozenset({"sort", "top_k", "fft", "ffi_call"})
CALL_NO_LIBRARY = (
    TAKE_ANY_NUMBER
    | {"eq", "ne", "and", "or", "not", "xor", "shift_left", "shift_right_logical", "shift_right_arithmetic"}
    | {"abs", "sign", "floor", "ceil", "round", "is_finite", "integer_pow", "square", "pow", "rsqrt", "erfc"}
    | {"slice", "dynamic_slice", "dynamic_update_slice", "gather", "concatenate", "stack", "unstack", "pad", "iota"}
    | {"split", "reshape", "squeeze", "transpose", "bitcast_convert_type", "optimization_barrier"}
    | {"while", "scan", "cond"}
)

CALLBACK_ENDINGS = ("callback", "print")
WHILE, BRANCH, FFT, CUSTOM_VMAP = "while", "cond", "fft", "custom_vmap_call"

HOISTS_CONSTANTS = "jax_use_simplified_jaxpr_constants"
UPGRADE_FLAGS = ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
# With those, an object in this parameter hides the program.
WRAPPER = "_prim"
