"""Check that a GPU gives the CPU's runs, and time it beside the peers. Without a GPU, the CPU stands in for one.

Each row is printed and saved as soon as it is known, and each part ends within eight minutes.
"""

import functools
import os
import sys
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # for a checkout that is not installed

import jax
from gpu import checks, rows, timings, workers

import psajax
from psajax import machine, tables
from psajax.checks import one_of, whole
from psajax.cli import Parser, output
from psajax.compiler import cores

PARTS = {
    part.__name__: part
    for part in (
        checks.same_runs,
        checks.success_rates,
        checks.checkpoints,
        checks.new_process,
        timings.batches,
        timings.one_run,
        timings.adapting,
        timings.problems,
        timings.first_call,
    )
}
_PART_SECONDS, _STEP_SECONDS = 460, 180
_MOST_WORKERS, _BYTES_PER_WORKER = 16, 4e9
_QUICK_SCALE = 0.002
# The processes share the device, and each compiles for itself.
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "PSAJAX_CACHE_MB": "0",
    "PSAJAX_PLAN": "accelerator",
}


def run_part(name: str, folder: Path, at_once: int, quick: bool) -> bool:
    """Print and save the rows of one part, and return whether they are all right."""
    print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
    plans, done = list(PARTS[name](_QUICK_SCALE if quick else 1))[: 1 if quick else None], []
    deadline = time.monotonic() + _PART_SECONDS
    run = functools.partial(workers.results_of, at_once=at_once, deadline=deadline, patience=_STEP_SECONDS)
    for row in rows.finished(plans, run):
        done.append(row)
        tables.write_csv(folder / f"{name}.csv", done)
        print("; ".join(f"{key.replace('_', ' ')}: {tables.text_of(value)}" for key, value in row.items()), flush=True)
    return all(row.get("verdict", rows.OK) == rows.OK for row in done)


def main() -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--out", default="results/device", metavar="DIR", help="folder for a CSV file of each part")
    parser.add_argument("--workers", type=int, help="processes that compile at once (default: as many as fit)")
    parser.add_argument("--quick", action="store_true", help="one tiny row of each part, to see that it runs")
    flags = parser.parse_args()
    os.environ |= _ENVIRONMENT
    fitting = (machine.device_bytes(jax.devices()[0]) or machine.available_bytes()) // _BYTES_PER_WORKER
    try:
        parts = [one_of("part", part, PARTS) for part in flags.parts] or list(PARTS)
        usual = max(min(cores(), int(fitting), _MOST_WORKERS), 1)
        at_once = usual if flags.workers is None else whole("--workers", flags.workers)
        folder = output.output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    print(f"psajax {psajax.__version__}, JAX {jax.__version__}, {output.device_name()}")
    if jax.default_backend() == "cpu":
        print("No GPU was found: this is a GPU's code on the CPU, and its times say nothing about either.")
    return int(not all([run_part(part, folder, at_once, flags.quick) for part in parts]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
