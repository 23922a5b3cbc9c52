"""The jobs of the GPU table, each compiled as `minimize` compiles it."""

import functools
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from speed.contenders import SIGMA, Cell, evosax_runs, installed
from speed.timing import Row, in_new_process, seconds_of

import psajax
from gpu import thunks
from gpu.hlo import Program
from gpu.replay import replay
from psajax.batch.loop import run_lanes
from psajax.batch.objective import Data, Objective
from psajax.batch.plans.choice import ACCELERATOR
from psajax.compiler import compiler_options
from psajax.driver.api import request_of
from psajax.driver.context import settings
from psajax.driver.engines.devices import segment
from psajax.driver.inputs.objectives import compiled_objective
from psajax.driver.inputs.problem import Problem
from psajax.features.descents.squares import SumOfSquares
from psajax.functions import rastrigin
from psajax.paper import kappa, lab, published

RUNS, GENERATIONS = (1, 16, 1000, 100_000), 150
RECORDED_RUNS = {2: 1000, 10: 1000, 50: 16}  # by dimension; a larger batch repeats these runs' populations
_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_collect_cost_model_stats": True}


def has_gpu() -> bool:
    return jax.default_backend() == "gpu"


@functools.cache
def _place() -> Any:
    if has_gpu():
        return jax.sharding.SingleDeviceSharding(jax.devices()[0])
    from jax.experimental import topologies

    h100 = (Path(__file__).parent / "h100.txtpb").read_text(encoding="utf-8")
    topology = topologies.get_topology_desc(platform="cuda", target_config=h100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def _compile(function: Callable[..., Any], arguments: Any, donate: tuple[int, ...] = ()) -> tuple[Program, float]:
    """The program, and its peak memory in MB."""

    def type_of(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, True), sharding=_place())

    types = jax.tree.map(type_of, arguments)
    lowered, (device,) = jax.jit(function, donate_argnums=donate).lower(*types), _place().device_set
    with tempfile.TemporaryDirectory() as folder:
        program = lowered.compile(_OPTIONS | compiler_options(device, False) | {"xla_dump_to": folder})
        on_host = thunks.dumped_in(Path(folder))
    use: Any = program.memory_analysis()
    size = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes + use.temp_size_in_bytes
    return Program(program.as_text() or "", on_host), size / 1e6


def _compile_block(
    structure: Any, objective: Objective, data: Data, like: Any, lanes: int, record: Any = None
) -> tuple[Program, float]:
    """`like` is a state and params, with any leading axis."""
    block = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape[1:]), leaf.dtype), like)
    call = functools.partial(segment, ACCELERATOR, structure, objective, record, 0 if record is None else 64, run_lanes)
    return _compile(call, (*block, data, (np.int32(0), np.float32(0), np.int32(0), None)), donate=(0,))


def _job(dim: int, method: str, runs: int, **options: Any) -> dict[str, Any]:
    def start(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (dim,), minval=1, maxval=5)

    common = {"fun": rastrigin, "x0": start, "sigma0": SIGMA, "max_generations": GENERATIONS, "progress": False}
    return common | {"method": method, "runs": runs} | options


def _compile_job(job: dict[str, Any]) -> tuple[Any, int, Program, float]:
    """Its structure, the lanes of one of its blocks, that block's program and its memory."""
    one_run: dict[str, Any] = job | {"runs": 1}
    problem = Problem(request_of(**one_run))
    objective, data = compiled_objective(problem)  # first, since it tells the state how many constraints there are
    lanes = ACCELERATOR.block_lanes(problem.structure, job["runs"])
    like = problem.first_state(np.arange(1)), problem.params
    return problem.structure, lanes, *_compile_block(problem.structure, objective, data, like, lanes)


def _adapting(structure: Any, program: Program, megabytes: float, popsizes: NDArray[Any], blocks: float = 1) -> Row:
    counts = replay(structure, popsizes)
    cost = program.generation(counts.usage)
    return {
        "mean_popsize": popsizes[popsizes > 0].mean(),
        "kernels": blocks * cost.kernels,
        "waits": blocks * cost.waits,
        "calls": blocks * counts.calls,
        "narrow_calls": blocks * counts.narrow_calls,
        "rows_per_live_row": counts.rows / counts.live_rows,
        "loop_depth": program.depth(),
        "MB": megabytes,
        "model_us": blocks * cost.microseconds,
        "model_ns_per_evaluation": 1e3 * cost.microseconds / counts.live_rows,
    }


def _measured_nanoseconds(job: dict[str, Any]) -> float:
    evaluations = int(np.sum(psajax.minimize(**job).nfev))
    return 1e9 * seconds_of(lambda: psajax.minimize(**job)) / evaluations


def _pinned(dim: int, popsize: int, runs: int, method: str, **options: Any) -> tuple[float, float, float]:
    """Kernels, modelled nanoseconds an evaluation, and MB."""
    _, lanes, program, megabytes = _compile_job(
        _job(dim, method, runs, popsize=popsize, max_popsize=popsize, **options)
    )
    cost = program.generation()
    return cost.kernels, 1e3 * cost.microseconds / (lanes * popsize), megabytes


def adapting(scale: float) -> Iterator[Row]:
    """Per generation, on Rastrigin, beside the same method with its population pinned at the same mean."""
    cases = list(itertools.product(RECORDED_RUNS, ("psa", "auto")))
    for dim, method in cases if scale == 1 else cases[:1]:
        recorded = psajax.minimize(**_job(dim, method, RECORDED_RUNS[dim], history=True)).history
        assert recorded is not None
        for runs in RUNS if scale == 1 else RUNS[:1]:
            job = _job(dim, method, runs)
            structure, lanes, program, megabytes = _compile_job(job)
            popsizes = recorded["popsize"][np.arange(lanes) % RECORDED_RUNS[dim]]
            row = _adapting(structure, program, megabytes, popsizes, blocks=-(-runs // lanes))
            pinned = _pinned(dim, round(row["mean_popsize"]), runs, method)[1]
            row["over_pinned"] = row["model_ns_per_evaluation"] / pinned
            measured = {"measured_ns_per_evaluation": _measured_nanoseconds(job)} if has_gpu() else {}
            yield {"method": method, "dim": dim, "runs": runs} | row | measured


def features(scale: float) -> Iterator[Row]:
    """Per generation, for 1,000 runs of "auto" on 10-D Rastrigin, all with the populations of the plain job."""
    rows = np.random.default_rng(0).normal(size=(10, 10))
    cases: dict[str, dict[str, Any]] = {
        "plain": {},
        "5 integers": {"integrality": np.arange(10) < 5},
        "2 constraints, black box": {"fun": lambda x: (rastrigin(x), rows[:2] @ x - 1), "constraints": True},
        "10 constraints, with gradients": {"constraints": lambda x: rows @ x - 1},
    }
    recorded = psajax.minimize(**_job(10, "auto", RECORDED_RUNS[10], history=True)).history
    assert recorded is not None
    for name, options in list(cases.items())[: None if scale == 1 else 1]:
        structure, _, program, megabytes = _compile_job(_job(10, "auto", RECORDED_RUNS[10], **options))
        yield {"job": name} | _adapting(structure, program, megabytes, recorded["popsize"])


def descents(scale: float) -> Iterator[Row]:
    """Per generation, for 1,000 runs of "auto" in 10-D: while all descend, and with the plain job's searches too."""
    squares = SumOfSquares(lambda x: jnp.concatenate([x, 20**0.5 * jnp.sin(jnp.pi * x)]), False, False)  # Rastrigin
    cases: dict[str, dict[str, Any]] = {
        "gradients": {"gradients": True},
        "20 residuals": {"fun": squares, "gradients": None},
        "20 residuals, no derivatives": {"fun": squares},
    }
    recorded = psajax.minimize(**_job(10, "auto", RECORDED_RUNS[10], history=True)).history
    assert recorded is not None
    for name, options in list(cases.items())[: None if scale == 1 else 1]:
        structure, _, program, megabytes = _compile_job(_job(10, "auto", RECORDED_RUNS[10], **options))
        for lanes, usage in (("all descend", ()), ("some search", replay(structure, recorded["popsize"]).usage)):
            cost = program.generation(usage)
            counts = {"kernels": cost.kernels, "waits": cost.waits, "loop_depth": program.depth()}
            yield {"job": name, "lanes": lanes} | counts | {"MB": megabytes, "model_us": cost.microseconds}


def _compile_study(study: lab.Lab) -> tuple[Any, Program, float]:
    """Its functions share the program."""
    with settings(np.dtype(study.dtype)):
        cells = list(kappa.cells().values())
        problem = lab.Experiment(study, study.benchmarks[0], cells, published.SWEEP_GENERATIONS, plan=ACCELERATOR)
        structure, like = problem.structure, (problem.first_state(np.arange(1)), problem.params)
        return structure, *_compile_block(structure, *compiled_objective(problem), like, problem.runs, problem.record)


def kappa_study(scale: float) -> Iterator[Row]:
    """Per generation, for the default κ study."""
    study = lab.Lab(runs=max(2, round(200 * scale)))
    cells, compiled = list(kappa.cells().values()), _compile_study(study)
    for benchmark in study.benchmarks:
        outcome = study.run(benchmark, cells, published.SWEEP_GENERATIONS)
        popsizes = outcome.history["popsize"].reshape(len(cells) * study.runs, -1)
        yield {"function": benchmark.name, "runs": len(popsizes)} | _adapting(*compiled, popsizes)


def _captured(platforms: str | None, method: str | None, dim: int, runs: int) -> Row:
    jax.config.update("jax_platforms", platforms)
    program = _compile_job(_job(dim, method, runs))[2] if method else _compile_study(lab.Lab(runs=runs))[1]
    labels = {"job": method or "κ study", "dim": dim, "runs": runs}
    return labels | {"loop_depth": program.depth(), "loops_and_branches_on_host": len(program.on_host)}


def graph(scale: float) -> Iterator[Row]:
    """With PSAJAX_GPU_GRAPH=1. Where the host runs no loop and no branch, a round has no wait."""
    cases = [*itertools.product(("psa", "auto"), (2, 10, 32), (1, 1000, 100_000)), (None, 2, 200)]
    for case in cases if scale == 1 else cases[:1]:
        with mock.patch.dict(os.environ, PSAJAX_GPU_GRAPH="1"):
            row = in_new_process(_captured, jax.config.jax_platforms, *case)  # type: ignore[attr-defined]
        yield row


def pinned(scale: float) -> Iterator[Row]:
    """Per generation at the default population, beside evosax. Library calls are charged only for their memory."""
    for dim, runs in itertools.product((2, 12, 50), (1, 1000)) if scale == 1 else [(2, 1)]:
        cell = Cell(dim, psajax.PSACMAES(dim).min_popsize, runs)
        names = ("kernels", "model_ns_per_evaluation", "MB")
        row: Row = {"dim": dim, "runs": runs} | dict(zip(names, _pinned(*cell, "psa", active=True), strict=True))
        if installed("evosax"):
            program, megabytes = _compile(evosax_runs(cell), (cell.keys(),))
            cost = program.generation()
            theirs = (cost.kernels, 1e3 * cost.microseconds / (cell.popsize * runs), megabytes)
            row |= {f"evosax_{name}": value for name, value in zip(names, theirs, strict=True)}
        yield row
