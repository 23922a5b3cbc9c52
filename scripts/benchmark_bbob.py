"""Expected running times on the BBOB suite. Needs the `bbob` extra.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import argparse
import contextlib
import importlib.util
import itertools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder


def _flags(parser: Parser) -> argparse.Namespace:
    parser.add_argument("--out", default="results/bbob", metavar="DIR")
    parser.add_argument(
        "--algorithms", nargs="+", default=["auto", "bipop"], help="auto, psa, staged, bipop, ablations"
    )
    parser.add_argument("--functions", nargs="+", type=int, default=range(1, 25), choices=range(1, 25), metavar="F")
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--instances", nargs=2, type=int, default=[1, 15], metavar=("FIRST", "LAST"))
    parser.add_argument("--budget", type=float, default=2e5, help="evaluations per dimension (default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    return parser.parse_args()


def _finished(log: Path) -> list[dict[str, Any]]:
    records = []
    for line in log.read_text(encoding="utf-8").splitlines() if log.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):  # a line cut short by a kill
            records.append(json.loads(line))
    return records


def main() -> None:
    parser = Parser(description=__doc__)
    flags = _flags(parser)
    if not importlib.util.find_spec("ioh"):
        parser.error('the suite is missing: pip install ".[bbob]"')
    from bbob import report, trials

    try:
        names = [n for name in flags.algorithms for n in (trials.ABLATIONS if name == "ablations" else [name])]
        algorithms = [checks.one_of("--algorithms", name, trials.ALGORITHMS) for name in names]
        dims = [checks.whole("--dims", dim, 2) for dim in flags.dims]
        first = checks.whole("--instances", flags.instances[0])
        instances = range(first, checks.whole("--instances", flags.instances[1], first) + 1)
        budget, jobs = checks.whole("--budget", flags.budget, 10), checks.whole("--jobs", flags.jobs)
        log = output_folder(flags.out) / "trials.jsonl"
    except ValueError as error:
        parser.error(str(error))
    if "bipop" in algorithms and not importlib.util.find_spec("modcma"):
        parser.error("bipop needs modcma 1.2, which runs on Python 3.11 and 3.12; or pass --algorithms auto")

    wanted = [
        trials.Trial(algorithm, function, dim, instance, budget * dim)
        for dim, algorithm, function, instance in itertools.product(dims, algorithms, flags.functions, instances)
    ]
    done = {trials.Trial(*(record[name] for name in trials.Trial._fields)): record for record in _finished(log)}
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(trials.run, trial): trial for trial in wanted if trial not in done}
        with log.open("a", encoding="utf-8") as file:
            for future in tqdm(as_completed(futures), total=len(futures), disable=None):
                done[futures[future]] = future.result()
                print("\n" + json.dumps({"format_version": 1} | future.result()), end="", file=file, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(report.write([done[trial] for trial in wanted], log.parent))


if __name__ == "__main__":
    main()
