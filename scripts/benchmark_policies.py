"""Policy search on gymnax beside evosax. Needs the `examples` and `peers` extras, and an idle machine for the times.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util

from large import policies
from trial_log import records_of

from psajax import checks, tables
from psajax.cli import Parser
from psajax.cli.output import output_folder


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--out", default="results/policies", metavar="DIR")
    parser.add_argument("--tasks", nargs="+", default=policies.TASKS, choices=policies.TASKS, metavar="TASK")
    parser.add_argument("--algorithms", nargs="+", default=policies.ALGORITHMS, choices=policies.ALGORITHMS)
    parser.add_argument("--seeds", nargs=2, type=int, default=[101, 110], metavar=("FIRST", "LAST"))
    parser.add_argument("--episodes", type=float, default=30_000, help="(default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=1, help="processes; more than one spoil the times")
    flags, least = parser.parse_args(), policies.POPULATION * policies.LOOKS
    try:
        first = checks.whole("--seeds", flags.seeds[0], 0)
        last, jobs = checks.whole("--seeds", flags.seeds[1], first), checks.whole("--jobs", flags.jobs)
        if (episodes := checks.whole("--episodes", flags.episodes, least)) % least:
            raise ValueError(f"--episodes must be a multiple of {least:,}, so that all algorithms get as many")
        folder = output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    if missing := [module for module in ("gymnax", "evosax") if not importlib.util.find_spec(module)]:
        parser.error(f'{missing[0]} is missing: pip install ".[examples,peers]"')

    wanted = dict.fromkeys(
        policies.Trial(algorithm, task, seed, episodes)
        for task in flags.tasks
        for seed in range(first, last + 1)
        for algorithm in flags.algorithms
    )
    records = records_of(list(wanted), policies.run, folder, jobs)
    tables.write_csv(folder / "returns.csv", rows := policies.summary(records))
    print(tables.table(rows))
    policies.chart(records).savefig(folder / "policies.png", dpi=80)


if __name__ == "__main__":
    main()
