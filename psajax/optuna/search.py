"""One run of "auto" that learns from whichever trials have finished, and lives in a study's storage as JSON."""

import base64
import dataclasses
import io
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from psajax.core.constants import default_popsize
from psajax.driver.ask_tell import AskTell
from psajax.driver.context import settings
from psajax.driver.results.archive import CheckpointError
from psajax.driver.results.result import Result
from psajax.optuna import categories
from psajax.optuna.encoding import Encoding
from psajax.optuna.ledger import Ledger, standing
from psajax.state.search import Role

FORMAT_VERSION = 1
_SIGMA = 1 / 6  # of each range
_MOST_FOR_SURROGATE = 20  # dimensions


@dataclasses.dataclass
class Record:
    """All that is stored beside the run. It names the trials learnt from, so whichever write comes last is whole."""

    space: dict[str, str]
    constraints: list[str]
    seed: int
    start: list[float]
    sigma: float
    seen: int  # trials from this number on have not been learnt from,
    waiting: list[int]  # and neither have these
    opened: int  # the number of the trial that takes this generation's first candidate
    worst: float  # of the last complete trials
    chances: dict[str, categories.Chances]  # by the number of the current search, and of a paused one


class _Run(AskTell):
    def candidate(self, row: int) -> NDArray[Any]:
        """There is one for any row, since more trials than a generation has may run at once."""
        with settings(self._problem.dtype):
            asked = self._run.ask()[0]
            return asked[row] if 0 <= row < len(asked) else self._run.spare(row)

    def searches(self) -> tuple[str, str, bool]:
        """The numbers of the current and of the paused one, and whether the current starts from the best point."""
        state: Any = self._run.state()
        current, paused = (str(search.progress.number[0]) for search in (state.search, state.restarts.parked))
        return current, paused, state.search.role[0] in (Role.NEAR, Role.AXES)


class Search:
    def __init__(self, encoding: Encoding, record: Record, earlier: Result | None = None) -> None:
        self.encoding, self.record = encoding, record
        self._sizes = [len(of.choices) for of in encoding.categorical.values()]
        is_plain = not (self._sizes or record.constraints)
        self._run = _Run(
            np.array(record.start),
            record.sigma * (encoding.upper + encoding.whole),
            lower=0,
            upper=encoding.upper,
            integrality=encoding.whole,
            seed=record.seed,
            popsize=default_popsize(len(encoding.space)),
            max_evals=math.inf,
            surrogate=is_plain and len(encoding.space) <= _MOST_FOR_SURROGATE,
            resume=earlier,
        )
        self._number = self._run.searches()[0]
        record.chances.setdefault(self._number, categories.uniform(self._sizes))

    @staticmethod
    def begun(space: Mapping[str, BaseDistribution], ledger: Ledger, seed: int, opened: int) -> "Search":
        """In the middle of the space; or at the best trial, if there are too many to count as one generation."""
        encoding, best = Encoding(space), ledger.best
        is_warm = best is not None and len(ledger.finished) > 2 * default_popsize(len(space))
        start = encoding.coordinates(best.params if best and is_warm else {}, encoding.upper / 2)
        record = Record(
            space=encoding.description(),
            constraints=sorted(ledger.constraints),
            seed=int(np.random.default_rng([seed, opened]).integers(2**62)),
            start=start.tolist(),
            sigma=_SIGMA / 2 if is_warm else _SIGMA,
            seen=ledger.count,
            waiting=[number for number in range(ledger.count) if not (is_warm and number in ledger.finished)],
            opened=opened - is_warm,  # the first candidate is the start, whose value is then known
            worst=0.0,
            chances={},
        )
        return Search(encoding, record)

    def fits(self, space: Mapping[str, BaseDistribution], ledger: Ledger) -> bool:
        return (
            self.encoding.space == space and ledger.constraints <= set(self.record.constraints) and not self._run.done
        )

    def text(self) -> str:
        file = io.BytesIO()
        self._run.result.save(file)
        run = base64.b64encode(zlib.compress(file.getvalue())).decode()
        return json.dumps({"version": FORMAT_VERSION, "run": run} | vars(self.record))

    @staticmethod
    def read(text: str, space: Mapping[str, BaseDistribution]) -> "Search | None":
        """None if it is of another space."""
        stored, encoding = json.loads(text), Encoding(space)
        if (version := stored.pop("version")) > FORMAT_VERSION:
            raise CheckpointError(
                f"the study's search has format version {version}, newer than this psajax reads; upgrade psajax"
            )
        if stored["space"] != encoding.description():
            return None
        earlier = Result.load(io.BytesIO(zlib.decompress(base64.b64decode(stored.pop("run")))))
        return Search(encoding, Record(**stored), earlier)

    def params_for(self, number: int) -> dict[str, Any]:
        """They follow from the trial's number, so workers need not agree on who takes which."""
        chosen = categories.drawn(self.record.chances[self._number], np.random.default_rng([self.record.seed, number]))
        named = zip(self.encoding.categorical.items(), chosen, strict=True)
        numbers = self.encoding.numbers(self._run.candidate(number - self.record.opened))
        return numbers | {name: of.choices[choice] for (name, of), choice in named}

    def learn(self, ledger: Ledger) -> bool:
        """From the oldest finished trials, a generation at a time. Says whether there were enough for one."""
        record, learnt = self.record, False
        record.waiting += range(record.seen, ledger.count)
        record.seen = max(record.seen, ledger.count)
        while not self._run.done:
            trials = [ledger.finished[number] for number in record.waiting if number in ledger.finished]
            usable, due = [trial for trial in trials if self._params_of(trial)], len(self._run.ask())
            if len(usable) < due:
                break
            self._tell(usable[:due], ledger)
            used = {trial.number for trial in trials} - {trial.number for trial in usable[due:]}
            record.waiting = [number for number in record.waiting if number not in used]
            record.opened, learnt = max(record.opened, max(used) + 1), True
        return learnt

    def _params_of(self, trial: FrozenTrial) -> dict[str, Any]:
        """One that ended early may lack some."""
        return {
            name: trial.params[name] for name, of in self.encoding.space.items() if trial.distributions.get(name) == of
        }

    def _placed(self, trials: list[FrozenTrial]) -> tuple[list[FrozenTrial], NDArray[Any]]:
        """A trial of this generation goes back into its row, unrounded. The others fill the gaps as foreign points."""
        x, rows = self._run.ask(), {}
        for trial in trials:
            row, params = trial.number - self.record.opened, self._params_of(trial)
            if 0 <= row < len(x) and all(
                params.get(name, own) == own for name, own in self.encoding.numbers(x[row]).items()
            ):
                rows[row] = trial
        others = [trial for trial in trials if rows.get(trial.number - self.record.opened) is not trial]
        for row, trial in zip([row for row in range(len(x)) if row not in rows], others, strict=True):
            rows[row], x[row] = trial, self.encoding.coordinates(self._params_of(trial), x[row])
        return [rows[row] for row in range(len(x))], x

    def _values(self, trials: list[FrozenTrial], sign: int) -> NDArray[Any]:
        """A pruned trial's last value says little beside a final one, so it only orders them behind the complete."""
        standings = [standing(trial, sign) for trial in trials]
        complete = np.array([own[2] if own[0] == 0 else np.nan for own in standings])
        finite = complete[np.isfinite(complete)]
        self.record.worst = worst = float(finite.max()) if len(finite) else self.record.worst
        gap = max(worst - finite.min(initial=worst), 1e-6 * abs(worst)) or 1.0
        behind = np.array([1 + sum((1,) < other < own for other in standings) for own in standings]) / len(trials)
        is_pruned = [trial.state == TrialState.PRUNED for trial in trials]
        return np.where(is_pruned, worst + gap * behind, complete)

    def _tell(self, trials: list[FrozenTrial], ledger: Ledger) -> None:
        record, (trials, x) = self.record, self._placed(trials)
        excesses = [[trial.constraints.get(name, -np.inf) for name in record.constraints] for trial in trials]
        self._run.tell(x, self._values(trials, ledger.sign), np.array(excesses) if record.constraints else None)

        choices = np.array([self.encoding.choices(self._params_of(trial)) for trial in trials])
        standings = [standing(trial, ledger.sign) for trial in trials]
        known = record.chances | {self._number: categories.taught(record.chances[self._number], choices, standings)}
        self._number, paused, is_near = self._run.searches()
        best = self.encoding.choices(self._params_of(ledger.best)) if ledger.best else [-1]
        fresh = categories.around(self._sizes, best) if is_near and -1 not in best else categories.uniform(self._sizes)
        record.chances = {number: known.get(number, fresh) for number in (paused, self._number)}
