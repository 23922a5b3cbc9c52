"""Check that a GPU gives the CPU's runs, and time it beside the peers. Without a GPU, the CPU stands in for one.

Each row is printed and saved as soon as it is known, and each part ends within eight minutes.
"""

import functools
import os
import sys
import time
from pathlib import Path

import jax

import psajax
from psajax import machine
from psajax.compiler import cores
from psajax.tables import Row, text_of, write_csv
from studies.device import checks, timings, workers
from studies.study import Study
from studies.timing import QUICK_SCALE
from studies.trials import Trial, origin

# A part takes a scale for its batches, and yields the plans of its rows. Its docstring is the table's caption.
_CHECKS = checks.same_runs, checks.success_rates, checks.checkpoints, checks.new_process
_TIMINGS = timings.batches, timings.one_run, timings.adapting, timings.problems, timings.first_call
PARTS = {part.__name__: part for part in (*_CHECKS, *_TIMINGS)}
_PART_SECONDS, _STEP_SECONDS = 460, 180
_MOST_WORKERS, _BYTES_PER_WORKER = 16, 4e9
# The processes share the device, and each compiles for itself.
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "PSAJAX_CACHE_MB": "0",
    "PSAJAX_PLAN": "accelerator",
}


def _run(folder: Path, at_once: int, trial: Trial) -> Row:
    """Measure one part, and print and save each row as it comes."""
    plans, rows = list(PARTS[trial.problem](trial.variant))[: None if trial.variant == 1 else 1], []
    deadline = time.monotonic() + _PART_SECONDS
    run = functools.partial(workers.results_of, at_once=at_once, deadline=deadline, patience=_STEP_SECONDS)
    for row in workers.finished(plans, run):
        rows.append(row)
        write_csv(folder / f"{trial.problem}.csv", rows)
        print("; ".join(f"{key.replace('_', ' ')}: {text_of(value)}" for key, value in row.items()), flush=True)
    return {"rows": rows}


def main() -> None:
    study = Study("check_device", __doc__, jobs=0, resumes=False)
    study.set_defaults(out="results/device")
    study.add_choices("parts", PARTS)
    study.add_whole("--workers", None, "processes that compile at once (default: as many as fit)")
    study.add_argument("--quick", action="store_true", help="one tiny row of each part, to see that it runs")
    flags = study.start()
    os.environ |= _ENVIRONMENT
    fitting = (machine.device_bytes(jax.devices()[0]) or machine.available_bytes()) // _BYTES_PER_WORKER
    run = functools.partial(_run, study.folder, flags.workers or max(min(cores(), int(fitting), _MOST_WORKERS), 1))
    print(f"psajax {psajax.__version__}, JAX {jax.__version__}, {origin()['hardware']}")
    if jax.default_backend() == "cpu":
        print("No GPU was found: this is a GPU's code on the CPU, and its times say nothing about either.")

    verdicts = set()
    for part in flags.parts:
        print(f"\n{part}", flush=True)
        records = study.run([Trial("psajax", part, variant=QUICK_SCALE if flags.quick else 1)], run)
        rows = records[0]["rows"]
        study.report(records, {str(PARTS[part].__doc__): rows}, {part: rows}, part)
        verdicts |= {row.get("verdict", workers.OK) for row in rows}
    sys.exit(int(verdicts != {workers.OK}))
