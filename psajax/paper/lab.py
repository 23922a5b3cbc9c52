"""Run many settings of the paper's algorithm side by side, on the batched path."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from psajax import functions
from psajax.batch.plans.choice import plan_for
from psajax.batch.programs.compiling import compiled
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.programs.tracing import trace
from psajax.batch.sources import Data, Objective, one_value
from psajax.driver import memory
from psajax.driver.context import devices_for, settings
from psajax.driver.engines.devices import DeviceEngine
from psajax.driver.engines.engine import taken_from
from psajax.driver.inputs.methods import RULES
from psajax.driver.inputs.starts import run_keys
from psajax.driver.progress import progress_bar
from psajax.driver.results import history
from psajax.driver.results.history import Columns
from psajax.generation.start import first_state
from psajax.kernels.draws import wrap_keys
from psajax.paper import published
from psajax.paper.equations import Fence, PrintedEquations, Shift, Variant, variant_of
from psajax.policy.structure import Structure, checked_structure
from psajax.state.params import UNLIMITED, make_params
from psajax.state.run import Info, State
from psajax.state.search import Role

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """The first mean is uniform in `start`ⁿ, and σ₀ is half that interval unless given."""

    name: str
    function: Callable[[Array], Any]
    start: tuple[float, float]
    box: tuple[float, float] = (-math.inf, math.inf)
    sigma: float | None = None
    optimum: float = 0.0

    @property
    def sigma0(self) -> float:
        return self.sigma or (self.start[1] - self.start[0]) / 2


BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in (
        Benchmark("rastrigin", functions.rastrigin, (1, 5), (-10, 10)),
        Benchmark("schaffer", functions.schaffer, (10, 100), (-100, 100)),
        Benchmark("sphere", functions.sphere, (1, 5)),
        Benchmark("ellipsoid", functions.ellipsoid, (1, 5)),
        Benchmark("sector_sphere", functions.sector_sphere, (1, 1), sigma=1),
    )
}
PAPERS_OWN = (BENCHMARKS["rastrigin"], BENCHMARKS["schaffer"])


class Switches(NamedTuple):
    rank_mu: bool
    fisher: bool
    order_statistics: bool


EQUATIONS = {"printed": Switches(True, True, True), "standard": Switches(False, False, False)}


@dataclasses.dataclass(frozen=True)
class Cell:
    """One setting."""

    switches: Switches
    correction: str
    kappa: float = published.BEST_KAPPA
    significance: float = published.SIGNIFICANCE
    fixed_population: bool = False
    boxed: bool = True
    redraws: int = 200
    shift: Shift = Shift.MEAN
    scaled_by_sigma: bool = True
    sigma_factor: float = 1.0
    starts_in_box: bool = False  # anywhere in it, not only in the start interval
    forced: tuple[int, ...] = ()


class Outcome(NamedTuple):
    """Arrays with the leading axes `[cells, runs]`."""

    state: State
    history: Columns  # also `error`, of the mean, and `drawn`; empty if none was kept
    first_mean: NDArray[Any]
    seconds: float  # compiling apart


@dataclasses.dataclass(frozen=True)
class Lab:
    """The benchmarks share one compiled program. Run i has the same start and random numbers in every cell."""

    benchmarks: tuple[Benchmark, ...] = PAPERS_OWN
    dim: int = 2
    runs: int = 200
    seed: int = 0
    dtype: str = "float64"

    def objective(self) -> tuple[Objective, tuple[Array, ...]]:
        """Its last datum, to be appended, is the benchmark's index."""

        def error(benchmark: Benchmark, x: Array) -> Array:
            return one_value(benchmark.function(x)).astype(x.dtype) - benchmark.optimum

        def chosen(x: Array, which: Array) -> Array:
            value: Array = lax.switch(which, [functools.partial(error, each) for each in self.benchmarks], x)
            return value

        with settings(np.dtype(self.dtype)):
            examples = (jax.ShapeDtypeStruct((self.dim,), self.dtype), jax.ShapeDtypeStruct((), np.int32))
            program, constants = trace(chosen, *examples)
        return Objective(program, len(constants)), constants

    def structure(self, cells: Sequence[Cell], on_cpu: bool, converges: bool = False) -> Structure:
        # A CPU's program needs no bound on the redraws, and without one it serves every study.
        most = 0 if on_cpu else max(cell.redraws for cell in cells)
        equations = PrintedEquations(stops_on_convergence=converges, most_redraws=most)
        return dataclasses.replace(checked_structure(self.dim), equations=equations)

    def run(
        self,
        benchmark: Benchmark,
        cells: Sequence[Cell],
        generations: int = UNLIMITED,
        target: float | None = None,
        max_evals: int | None = None,
    ) -> Outcome:
        """With a `target` runs go on to convergence, with no box. Otherwise all make the same `generations`."""
        devices = devices_for(on_host=False)
        dtype, total = np.dtype(self.dtype), len(cells) * self.runs
        structure = self.structure(cells, plan_for(devices[0].platform).for_cpu, converges=target is not None)
        keeps_history = generations < UNLIMITED
        memory.require_search(structure, total, dtype.itemsize)
        history.require_room(total, generations if keeps_history else 0, self.dim, dtype.itemsize)

        each = functools.partial(self._each, cells)
        params = make_params(
            each(lambda cell: RULES[cell.correction], np.int32),
            kappa=each(lambda cell: cell.kappa),
            significance=each(lambda cell: cell.significance),
            target=target,
            max_evals=max_evals,
        )
        with settings(dtype):
            objective, constants = self.objective()
            data = (*constants, jnp.int32(self.benchmarks.index(benchmark)))
            first = self.first_states(structure, benchmark, cells, fenced=target is None)
            engine = DeviceEngine(
                structure,
                objective,
                Data(data, (False,) * len(data)),
                devices,
                taken_from(first),
                params,
                generations,
                record if keeps_history else None,
                one_of_many=True,
            )
            with engine.open(), progress_bar(None, params.max_evals, generations, benchmark.name) as show:
                start = time.perf_counter()
                engine.finish(show)
                seconds = time.perf_counter() - start
            columns = engine.history() or {}
            if columns:
                columns["error"] = np.asarray(compiled(_errors, objective)(data, columns["mean"]))
        by_cell = functools.partial(jax.tree.map, lambda a: a.reshape(len(cells), self.runs, *a.shape[1:]))
        return Outcome(by_cell(engine.snapshot()), by_cell(columns), by_cell(first.search.mean), seconds)

    def _each(self, cells: Sequence[Cell], value: Callable[[Cell], Any], kind: Any = None) -> Any:
        return np.repeat(np.array([value(cell) for cell in cells], kind or self.dtype), self.runs, axis=0)

    def first_states(self, structure: Structure, benchmark: Benchmark, cells: Sequence[Cell], fenced: bool) -> State:
        each = functools.partial(self._each, cells)
        means = np.random.default_rng(self.seed).uniform(*benchmark.start, (self.runs, self.dim)).astype(self.dtype)
        one_cell = jax.device_get(_init(structure, run_keys(self.seed, self.runs)[0], means, benchmark.sigma0))
        state: State = jax.tree.map(lambda leaf: np.concatenate([leaf] * len(cells)), one_cell)
        fence = Fence(
            each(lambda cell: benchmark.box[0] if cell.boxed else -np.inf),
            each(lambda cell: benchmark.box[1] if cell.boxed else np.inf),
            each(lambda cell: cell.redraws, np.int32),
            state.evaluations,
        )
        forced = each(lambda cell: cell.forced)
        variant = Variant(
            **dict(zip(Switches._fields, each(lambda cell: cell.switches, bool).T, strict=True)),
            shift=each(lambda cell: cell.shift, np.int32),
            scaled_by_sigma=each(lambda cell: cell.scaled_by_sigma, bool),
            rho=state.sigma,
            fence=fence if fenced else None,
            forced=forced if forced.size else None,
        )
        mean: Any = state.search.mean
        if (widened := each(lambda cell: cell.starts_in_box, bool)).any():
            mean = np.where(widened[:, None], np.interp(mean, benchmark.start, benchmark.box), mean).astype(self.dtype)
        search = state.search._replace(
            mean=mean,
            sigma=state.sigma * each(lambda cell: cell.sigma_factor),
            role=each(lambda cell: Role.LOCAL if cell.fixed_population else Role.GLOBAL, np.int32),
        )
        if forced.size:
            search = search._replace(size=forced[:, 0], popsize=forced[:, 0].astype(np.int32))
        return state._replace(search=search, variant=variant)


@functools.partial(jax.jit, static_argnums=0)
def _init(structure: Structure, keys: Array, means: Array, sigma: float) -> State:
    sigmas = jnp.full(structure.dim, sigma, means.dtype)
    return jax.vmap(lambda key, mean: first_state(structure, key, mean, sigmas, None, None, None))(
        wrap_keys(keys), means
    )


@without_hangs
def _errors(objective: Objective, data: tuple[Array, ...], means: Array) -> Array:
    return jnp.abs(jax.vmap(jax.vmap(lambda x: objective.function(x, None, data)))(means))


def record(state: State, info: Info) -> dict[str, Array]:
    fence = variant_of(state).fence
    return history.record(state, info) | {"drawn": state.evaluations if fence is None else fence.drawn}


def run_metrics(outcome: Outcome, tolerance: float = -np.inf) -> Columns:
    """The paper's metrics `[cells, runs]`, at the first generation with an error below `tolerance`, or the last.

    A run in a batch has no time of its own. The batch's wall time is shared out by candidates drawn, redraws included.
    """
    columns = outcome.history
    made, fence = outcome.state.generation, variant_of(outcome.state).fence
    assert fence is not None
    solved = columns["error"] < tolerance
    last = np.where(solved.any(axis=-1), solved.argmax(axis=-1), np.maximum(made - 1, 0))

    def at_end(name: str) -> NDArray[Any]:
        return np.take_along_axis(columns[name], last[..., None], axis=-1)[..., 0]

    seconds = outcome.seconds * at_end("drawn") / fence.drawn.sum(dtype=np.int64)
    per_generation = at_end("evaluations") / (last + 1)
    return {
        "error": at_end("error"),
        "best_error": at_end("best_f"),
        "generations": last + 1,
        "evaluations": at_end("evaluations"),
        "evaluations_per_generation": per_generation,
        "draws_per_generation": at_end("drawn") / (last + 1),
        "seconds": seconds,
        "score": seconds + at_end("error") + per_generation,
        "sigma": at_end("sigma"),
        "spread": at_end("spread"),
    }


def rows_of(labels: Row, metrics: Columns, cell: int) -> list[Row]:
    """A row for each run of one cell."""
    values = zip(*(column[cell].tolist() for column in metrics.values()), strict=True)
    return [labels | {"run": run} | dict(zip(metrics, row, strict=True)) for run, row in enumerate(values)]


def blew_up(outcome: Outcome, benchmark: Benchmark) -> NDArray[np.bool_]:
    """`[cells, runs]`: the longest axis passed 3 σ₀ at some time."""
    return outcome.history["axes"].max(axis=(-1, -2)) > 3 * benchmark.sigma0  # type: ignore[no-any-return]


def half_width(sample: NDArray[Any]) -> float:
    """Of the 95 % confidence interval for the mean."""
    from scipy.special import stdtrit

    count = len(sample)
    return float(stdtrit(count - 1, 0.975) * np.std(sample, ddof=1) / math.sqrt(count)) if count > 1 else math.nan
