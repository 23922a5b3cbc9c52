"""`PSACMAES`: the step, written for one run and fast under `vmap`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psajax import checks
from psajax.batch import one_run, validity
from psajax.batch.evaluators import Told
from psajax.batch.frozen import with_frozen_functions
from psajax.batch.objective import Objective
from psajax.compiler import compiled, detached, key_type
from psajax.features.constraints.spelling import TOLERANCE, Constraints
from psajax.features.constraints.stage import Constrained
from psajax.features.editing import Changes, checked_changes, edited
from psajax.features.integers.spelling import whole_bounds
from psajax.features.integers.stage import Integers
from psajax.features.objectives import Function, checked_noisy
from psajax.features.recipe import checked_structure
from psajax.features.rules.choice import Use, with_own_rules
from psajax.features.rules.written import CORRECTION, POPULATION, Written
from psajax.features.start import first_state, joined_by
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.draws import PAIRED, SHARED, Noisy, wrap_keys
from psajax.state.params import UNLIMITED, Params, as_count, cast_params
from psajax.state.run import Info, Population, State

_MOST_ASKED = 2**29  # numbers


@jax.tree_util.register_static
class PSACMAES:
    """The structure of the algorithm: immutable, hashable, and static under `jit`.

    Args:
        dim: the dimension n.
        max_popsize: λmax. By default 512 λdef, or less where λmax · n would pass 2²⁴, or 2³² for "low_rank".
        factorization: "cholesky", "symmetric" (`C^(1/2)`, slower), or, linear in n, "low_rank" or "diagonal".
        min_popsize: the first and the smallest λ, by default λdef. Equal to `max_popsize`, it gives CMA-ES.
        active: also learn the covariance from the worse half of the candidates.
        restarts: None, "plain", "staged", "auto" or "noisy".
        start: `key -> mean` for restarts. By default they start at a draw from the first distribution.
        integrality: for each coordinate, whether it takes only whole numbers.
        correction: a function of a `Step` that gives the factor on σ, in place of the rule of the `Params`.
        population: a function of a `Step` that gives the next real-valued λ. To set a keyword parameter of either,
            also to a traced number, use `functools.partial`.

    >>> es = PSACMAES(dim=2)
    >>> state = es.init(jax.random.key(0), jnp.array([3.0, 4.0]), 1.0)
    >>> state = es.run(state, lambda x: jnp.sum(x**2), Params.original(target=1e-6), max_generations=200)
    >>> bool(state.best_f <= 1e-6)
    True
    """

    _structure: Structure

    def __init__(
        self,
        dim: int,
        max_popsize: int | None = None,
        factorization: str = "cholesky",
        *,
        min_popsize: int | None = None,
        active: bool = False,
        restarts: str | None = None,
        start: Callable[[Array], Array] | None = None,
        integrality: ArrayLike | None = None,
        correction: Callable[..., Any] | None = None,
        population: Callable[..., Any] | None = None,
    ) -> None:
        self._structure = checked_structure(
            dim, max_popsize, factorization, min_popsize, active, restarts, start, integrality
        )
        if isinstance(correction, str):
            raise TypeError(f"correction must be a function of a psajax.Step; choose {correction!r} through Params")
        if population is not None and not self._structure.adapts_population:
            raise ValueError("population has no effect while min_popsize equals max_popsize; raise max_popsize")
        rules = {CORRECTION: correction, POPULATION: population}
        self._rules = tuple(Written(kind, rule) for kind, rule in rules.items() if rule is not None)

    @property
    def dim(self) -> int:
        return self._structure.dim

    @property
    def min_popsize(self) -> int:
        return self._structure.min_popsize

    @property
    def max_popsize(self) -> int:
        return self._structure.max_popsize

    @property
    def factorization(self) -> str:
        return self._structure.factorization

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PSACMAES) and (self._structure, self._rules) == (other._structure, other._rules)

    def __hash__(self) -> int:
        return hash((self._structure, self._rules))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim}, {self.max_popsize}, {self.factorization!r})"

    def init(
        self,
        key: Array,
        mean: ArrayLike,
        sigma: ArrayLike,
        *,
        cov: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        inject: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        constraints: Any = None,
        equalities: Any = None,
    ) -> State:
        """Start a run at `mean`, with covariance `diag(sigma) cov diag(sigma)`.

        `sigma`, `lower` and `upper` are one number or one per coordinate. The points `inject [k, n]` become
        the first candidates. Without `dtype`, a JAX array `mean` sets the precision, and otherwise JAX's setting.
        `constraints` and `equalities` are those that the steps will get, or how many values each has.
        """
        dtype = _state_dtype(mean, dtype)
        mean = self._vector("mean", checks.numbers("mean", mean), broadcast=False)
        sigma = self._vector("sigma", checks.numbers("sigma", sigma, above=0))
        bounds, integers = None, stage_named(self._structure, Integers.name)
        if lower is not None or upper is not None:
            bounds = tuple(
                self._vector(name, checks.numbers(name, missing if bound is None else bound, finite=False))
                for name, bound, missing in (("lower", lower, -np.inf), ("upper", upper, np.inf))
            )
            checks.inside("mean", mean, *bounds)
            if integers is not None:
                bounds = whole_bounds(np.array(integers.mask), *bounds)
        if inject is not None:
            inject = checks.points("inject", inject, self.dim)
            if integers is not None:
                inject = jnp.where(np.array([integers.mask]), jnp.round(inject), inject)
            if bounds is not None:
                checks.inside("inject", inject, *bounds)
        if cov is not None:
            cov = checks.covariance(cov, self.dim, diagonal=not self._structure.form.takes_matrix)
        arrays = jax.tree.map(lambda leaf: leaf.astype(dtype), (mean, sigma, cov, bounds, inject))
        arrays, is_valid = validity.sound_start(*arrays) if checks.is_traced(arrays) else (arrays, None)
        state: State = first_state(self._structure.without_functions(), key, *arrays)
        if is_valid is not None:
            state = validity.failed_unless(is_valid, state)
        return self._with_excesses(state, _count_excesses(state.best_x, constraints, equalities))

    def ask(self, state: State) -> Population:
        """The next candidates. Masked rows hold the mean; a finished run has no live row."""
        self._check(state)
        if self._structure.form.is_large_scale and self.max_popsize > (most := _MOST_ASKED // self.dim):
            raise ValueError(
                f"ask would return all {self.max_popsize:,} rows of {self.dim:,} numbers; "
                f"set max_popsize to at most {most:,}, or use step or run, which make no such array"
            )
        population: Population = one_run.ask(self._structure.without_functions(), state)
        return population

    def tell(
        self,
        state: State,
        population: Population,
        fitness: ArrayLike,
        params: Params,
        *,
        constraints: Any = None,
        equalities: Any = None,
        constraint_tol: float = TOLERANCE,
    ) -> tuple[State, Info]:
        """Learn from `population.x`, its `fitness [λmax]` and any constraints' values. Masked rows are ignored."""
        structure, params = self._checked(state, params)
        x, fitness = (jnp.asarray(detached(checks.unmasked(each))) for each in (population.x, fitness))
        if x.shape != (self.max_popsize, self.dim):
            raise ValueError(f"population.x must have shape {(self.max_popsize, self.dim)}, not {x.shape}")
        if fitness.shape not in ((self.max_popsize,), (self.max_popsize, 1)):
            raise ValueError(
                f"fitness must hold one value for each of the {self.max_popsize} rows, masked ones included, "
                f"but it has shape {fitness.shape}; pad it with anything, or use psajax.AskTell"
            )
        outputs, (rules, values) = fitness.reshape(-1), Constraints.told(constraints, equalities, constraint_tol)
        if rules and (excesses := rules.excesses(values, self.max_popsize)).size:
            columns = (outputs[:, None], jnp.asarray(excesses))
            outputs = jnp.concatenate([each.astype(state.best_f.dtype) for each in columns], axis=1)
        state = self._with_excesses(state, outputs.size // self.max_popsize - 1)
        result: tuple[State, Info] = compiled(one_run.step, structure, Told())((x, outputs), state, params)
        return result

    def step(
        self,
        state: State,
        fun: Callable[..., Any],
        params: Params,
        *,
        noisy: Noisy = False,
        constraints: Any = None,
        equalities: Any = None,
        constraint_tol: float = TOLERANCE,
    ) -> tuple[State, Info]:
        """Ask, evaluate the live rows with `fun(x)`, or `fun(x, key)` if `noisy`, and tell.

        The constraints are written as for `minimize`.
        """
        structure, params = self._checked(state, params)
        state, objective, data = self._traced(state, fun, noisy, constraints, equalities, constraint_tol)
        result: tuple[State, Info] = compiled(one_run.step, structure, objective)(data, state, params)
        return result

    def run(
        self,
        state: State,
        fun: Callable[..., Any],
        params: Params,
        max_generations: ArrayLike = UNLIMITED,
        *,
        noisy: Noisy = False,
        constraints: Any = None,
        equalities: Any = None,
        constraint_tol: float = TOLERANCE,
    ) -> State:
        """Step until the run stops, at most `max_generations` more times. Ended by that, it is still RUNNING."""
        structure, params = self._checked(state, params)
        if not checks.is_traced(max_generations):
            most = checks.limit("max_generations", max_generations, 0)
            max_generations = UNLIMITED if most is None else most
        state, objective, data = self._traced(state, fun, noisy, constraints, equalities, constraint_tol)
        result: State = compiled(one_run.run, structure, objective)(data, state, params, as_count(max_generations))
        return result

    def edit(
        self,
        state: State,
        mean: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        popsize: ArrayLike | None = None,
        forget: ArrayLike = False,
    ) -> State:
        """Change a run between two generations.

        Args:
            state: the run.
            mean: the new centre. One outside the bounds is moved onto them.
            sigma: the new `state.spread`; C keeps its shape.
            cov: the new `state.cov`. Without `sigma`, `state.sigma` stays.
            popsize: λ for the next generation.
            forget: the objective has changed. The best point and the evidence for stopping go, and an ended run runs
                again. Without `sigma`, a search that has collapsed is widened until it can feel a slope.
        """
        self._check(state)
        structure = self._structure.without_functions()
        changes = checked_changes(structure, state.best_f.dtype, Changes(mean, sigma, cov, popsize, forget))
        after: State = compiled(edited, structure)(state, changes)
        return after

    def _vector(self, name: str, value: Any, broadcast: bool = True) -> Any:
        if value.shape != (self.dim,) and not (broadcast and value.shape == ()):
            wanted = f"be one number or have shape ({self.dim},)" if broadcast else f"have shape ({self.dim},)"
            raise ValueError(f"{name} must {wanted}, not {value.shape}; for many runs use jax.vmap")
        return (jnp if checks.is_traced(value) else np).broadcast_to(value, (self.dim,))

    def _check(self, state: State) -> None:
        if state.best_x.shape != (self.dim,):
            raise ValueError(
                f"state must be one run of dimension {self.dim}, but its mean has shape {state.best_x.shape}; "
                "for a batch, wrap the call in jax.vmap"
            )
        for stage in self._structure.stages:
            if stage_named(state, stage.name) is None:
                raise ValueError(f"state was begun without {stage.name}; make it with this strategy's init")

    def _checked(self, state: State, params: Params) -> tuple[Structure, Params]:
        self._check(state)
        if any(np.ndim(leaf) for leaf in jax.tree.leaves(params)):
            raise ValueError("params holds a batch of settings; map over it with jax.vmap")
        params, key = cast_params(params, state.best_f.dtype), self._structure.start and wrap_keys(state.key)
        frozen = with_frozen_functions(self._structure, params, state.generation, key)
        return with_own_rules(*frozen, [Use(rule) for rule in self._rules], state.best_f, state.generation)

    def _traced(
        self, state: State, fun: Any, noisy: Noisy, *constraints: Any
    ) -> tuple[State, Objective, tuple[Array, ...]]:
        if (noisy := checked_noisy(noisy)) == PAIRED:
            raise ValueError(f"noisy={PAIRED!r} is for minimize and sweep; here pass noisy=True or {SHARED!r}")
        function = Function(fun, noisy, Constraints.of(*constraints, fun=fun, noisy=bool(noisy)))  # type: ignore[misc]
        objective, data = function.traced(state.best_x, wrap_keys(state.key) if noisy else None)
        return self._with_excesses(state, objective.program.types[0].size - 1), objective, data

    def _with_excesses(self, state: State, excesses: int) -> State:
        """A run that has not begun takes on its constraints."""
        has = getattr(stage_named(state, Constrained.name), "excesses", 0)
        if has == excesses:
            return state
        if has or not (checks.is_traced(state.generation) or state.generation == 0):
            raise ValueError(
                f"state has {has} constraints, but this call has {excesses}, where an equality counts twice; "
                "pass the same constraints and equalities in every call"
            )
        states = jax.tree.map(lambda leaf: leaf[None], state)
        states = compiled(joined_by, self._structure.without_functions(), Constrained(excesses))(states)
        return jax.tree.map(lambda leaf: leaf[0], states)  # type: ignore[no-any-return]


def _count_excesses(x: Array, constraints: Any, equalities: Any) -> int:
    if constraints is True or equalities is True:
        raise TypeError("init cannot tell from True how many values fun returns; pass their number")
    counted = 0
    if isinstance(constraints, Integral):
        counted, constraints = checks.whole("constraints", constraints, 0), None
    if isinstance(equalities, Integral):
        counted, equalities = counted + 2 * checks.whole("equalities", equalities, 0), None
    if not (rules := Constraints.of(constraints, equalities, TOLERANCE, noisy=True)):
        return counted
    return counted + int(jax.eval_shape(lambda x, key: rules.excesses(rules.values(x, key, ())), x, key_type()).size)


def _state_dtype(mean: Any, dtype: DTypeLike | None) -> np.dtype[Any]:
    if dtype is None:
        decides = isinstance(mean, Array) and mean.dtype in (np.float32, np.float64)
        dtype = mean.dtype if decides else jnp.result_type(float)
    if jax.dtypes.canonicalize_dtype(checks.float_dtype(dtype)) != np.dtype(dtype):
        raise ValueError('dtype float64 needs JAX in 64-bit mode: jax.config.update("jax_enable_x64", True)')
    return np.dtype(dtype)
