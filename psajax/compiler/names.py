"""This module lists the names in JAX's traced programs on which psajax relies.

`tests/compiler/test_names.py` checks each against the installed JAX. Where a name decides whether an old program or
trace is reused, an unknown name means that it is not.
"""

# Python floats in these operations are hoisted into arguments. Elsewhere the compiler may need to know the number, as
# it does for an exponent.
TAKE_ANY_NUMBER = frozenset(
    {"add", "sub", "mul", "div", "rem", "neg", "max", "min", "clamp", "lt", "le", "gt", "ge", "select_n", "jit"}
    | {"convert_element_type", "broadcast_in_dim", "exp", "log", "sqrt", "sin", "cos", "tanh"}
)

# These call a nested program, but not a caller's body that JAX may have cached (see `bodies.py`). The body of a `jit`
# is cached, but that is JAX's documented behaviour.
HOLD_NO_BODY = frozenset({"jit", "custom_jvp_call", "custom_vjp_call", "reduce", "scatter", "scatter-add"})

# These parameters are new objects in every trace. They serve only derivatives, which are taken before programs are
# compared, so a comparison ignores them.
DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "remat2": ("policy",),
}

# On a CPU these operations call LAPACK.
LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"}
    | {"svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)

# These find the external routines in the text of a lowered program. The last names custom calls that run no routine.
CUSTOM_CALL, LAPACK_PREFIX, CALL_NOTHING = r"custom_call @([\w$.]+)", "lapack_", ("Sharding",)

# These are the attributes of a call that XLA compiles for a CPU as one kernel, and the operations that it may hold.
IS_KERNEL = "xla_cpu_small_call"
ONE_KERNEL = {IS_KERNEL: "true", "inlineable": "false"}
QUICKLY = {"xla_backend_optimization_level": 0}  # for a trial compilation, whose code is never run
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

# An operation whose name ends in one of these calls Python.
CALLBACK_ENDINGS = ("callback", "print")
WHILE, BRANCH, FFT, CUSTOM_VMAP = "while", "cond", "fft", "custom_vmap_call"

# These are names of JAX's settings.
HOISTS_CONSTANTS = "jax_use_simplified_jaxpr_constants"
UPGRADE_FLAGS = ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
# With the upgrade flags on, an object in this parameter of an equation hides the program that the equation calls.
WRAPPER = "_prim"
