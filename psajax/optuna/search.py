"""One run of "auto" that learns from whichever trials have finished."""

import base64
import dataclasses
import io
import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from optuna.trial import FrozenTrial, TrialState

from psajax.core.constants import default_popsize
from psajax.features.restarts.kind import Role
from psajax.features.restarts.state import progress_of, restarts_of
from psajax.features.surrogate import stage as surrogates
from psajax.optuna import categories
from psajax.optuna.encoding import Encoding, Point
from psajax.optuna.ledger import Ledger, standing
from psajax.optuna.repeats import Tried
from psajax.optuna.spaces import Space, kinds
from psajax.runtime.ask_tell import AskTell
from psajax.runtime.context import settings
from psajax.solve import fields
from psajax.solve.results.result import Result

_SIGMA = 1 / 6  # of each range


@dataclasses.dataclass
class Record:
    """All that is stored beside the run."""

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


class Lesson(NamedTuple):
    """All that decides a generation, as the numbers of trials."""

    trials: list[int]
    stand_ins: list[tuple[int, int]]  # a trial, and the one whose point and value take its place
    best: int | None
    opened: int  # for the next generation


class _Run(AskTell):
    def _review(self) -> tuple[Any, None]:
        """Ask for no further points, since a study makes no claim of success."""
        return fields.of_state(self._problem, self._run.state()), None

    @property
    def due(self) -> int:
        return self._run.counters.due

    def candidate(self, row: int) -> NDArray[Any]:
        """There is one for any row, since more trials than a generation has may run at once."""
        with settings(self._problem.dtype):
            asked = self._run.ask()[0]
            return asked[row] if 0 <= row < len(asked) else self._run.spare(row)

    def searches(self) -> tuple[str, str, bool]:
        """The numbers of the current and of the paused one, and whether the current starts from the best point."""
        state: Any = self._run.state()
        current, paused = progress_of(state.search), progress_of(restarts_of(state).parked)  # type: ignore[arg-type]
        return str(current.number[0]), str(paused.number[0]), current.role[0] in (Role.NEAR, Role.AXES)


class Search:
    def __init__(self, encoding: Encoding, record: Record, earlier: Result | None = None) -> None:
        self.encoding, self.record = encoding, record
        self._tried = Tried(encoding)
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
            surrogate=is_plain and surrogates.pays(len(encoding.space)),
            resume=earlier,
        )
        self._number = self._run.searches()[0]
        record.chances.setdefault(self._number, categories.uniform(self._sizes))

    @staticmethod
    def begun(space: Space, ledger: Ledger, seed: int, opened: int) -> "Search":
        """In the middle of the space; or at the best trial, if there are too many to count as one generation."""
        encoding, best = Encoding(space), ledger.best
        is_warm = best is not None and len(ledger.finished) > 2 * default_popsize(len(space))
        start = encoding.coordinates(encoding.known(best, clip=True) if best and is_warm else {}, encoding.upper / 2)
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

    def fits(self, space: Space, ledger: Ledger) -> bool:
        has_constraints = ledger.constraints <= set(self.record.constraints)
        return kinds(self.encoding.space) == kinds(space) and has_constraints and not self._run.done

    def text(self) -> str:
        file = io.BytesIO()
        self._run.result.save(file)
        return json.dumps({"run": base64.b64encode(zlib.compress(file.getvalue())).decode()} | vars(self.record))

    @staticmethod
    def read(text: str, space: Space) -> "Search | None":
        """None if it is of another space."""
        stored, encoding = json.loads(text), Encoding(space)
        stored.pop("version", None)  # format 1 had no header to hold it
        if stored["space"] != encoding.description():
            return None
        earlier = Result.load(io.BytesIO(zlib.decompress(base64.b64decode(stored.pop("run")))))
        return Search(encoding, Record(**stored), earlier)

    def point_for(self, number: int, ledger: Ledger) -> Point:
        self._tried.refresh(ledger)
        return self._tried.claimed(number, *self._drawn(number))

    def _drawn(self, number: int) -> tuple[Point, np.random.Generator]:
        """It follows from the trial's number, so workers need not agree on who takes which."""
        random = np.random.default_rng([self.record.seed, number])
        chosen = categories.drawn(self.record.chances[self._number], random)
        return self.encoding.point(self._run.candidate(number - self.record.opened), chosen), random

    def learn(self, ledger: Ledger) -> list[Lesson]:
        """From the oldest finished trials, a generation at a time."""
        record, lessons = self.record, []
        self._note_new_trials(ledger)
        self._tried.refresh(ledger)
        while not self._run.done:
            trials, due = [ledger.finished[n] for n in record.waiting if n in ledger.finished], self._run.due
            usable = [trial for trial in trials if self._is_usable(trial)] if len(trials) >= due else []
            if len(usable) < due:
                break
            used = {trial.number for trial in trials} - {trial.number for trial in usable[due:]}
            record.waiting = [number for number in record.waiting if number not in used]
            twins = [(trial.number, self._stand_in(trial, ledger.sign)) for trial in usable[:due]]
            lessons.append(
                Lesson(
                    trials=[trial.number for trial in usable[:due]],
                    stand_ins=[(number, twin.number) for number, twin in twins if twin is not None],
                    best=None if ledger.best is None else ledger.best.number,
                    opened=max(record.opened, max(used) + 1),
                )
            )
            self._tell(lessons[-1], ledger)
        return lessons

    def repeat(self, lesson: Lesson, ledger: Ledger) -> bool:
        """One that another process has learnt. Says whether it fits: another machine's rounding may prevent that."""
        named = [
            *lesson.trials,
            *(twin for _, twin in lesson.stand_ins),
        ]
        named += [] if lesson.best is None else [lesson.best]
        if self._run.done or len(lesson.trials) != self._run.due or not ledger.has_finished(named):
            return False
        self._note_new_trials(ledger)
        used = set(lesson.trials)
        self.record.waiting = [number for number in self.record.waiting if number not in used]
        self._tell(lesson, ledger)
        return True

    def _note_new_trials(self, ledger: Ledger) -> None:
        self.record.waiting += range(self.record.seen, ledger.count)
        self.record.seen = max(self.record.seen, ledger.count)

    def _is_usable(self, trial: FrozenTrial) -> bool:
        """One that ended early may lack some parameters. A complete one that does is of another problem."""
        return len(self.encoding.known(trial)) >= (
            len(self.encoding.space) if trial.state == TrialState.COMPLETE else 1
        )

    def _stand_in(self, trial: FrozenTrial, sign: int) -> FrozenTrial | None:
        """Where a trial was moved off a tried point and gained nothing, the search learns that point's value."""
        if not (self.encoding.lattice and 0 <= trial.number - self.record.opened < self._run.due):
            return None
        twin = self._tried.twin(self._drawn(trial.number)[0])
        is_better = twin is not None and twin is not trial and standing(twin, sign) <= standing(trial, sign)
        return twin if is_better else None

    def _placed(self, trials: dict[int, FrozenTrial]) -> tuple[list[FrozenTrial], NDArray[Any]]:
        """A trial of this generation goes back into its row, unrounded. The others fill the gaps as foreign points."""
        x, rows, others = self._run.ask(), {}, []
        for number, trial in trials.items():
            row, known = number - self.record.opened, self.encoding.known(trial)
            if 0 <= row < len(x) and all(
                known.get(name, own) == own for name, own in self.encoding.entries_at(x[row]).items()
            ):
                rows[row] = trial
            else:
                others.append(trial)
        for row, trial in zip([row for row in range(len(x)) if row not in rows], others, strict=True):
            rows[row], x[row] = trial, self.encoding.coordinates(self.encoding.known(trial), x[row])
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

    def _tell(self, lesson: Lesson, ledger: Ledger) -> None:
        record, stand_ins = self.record, dict(lesson.stand_ins)
        trials, x = self._placed({number: ledger.finished[stand_ins.get(number, number)] for number in lesson.trials})
        # A complete trial need only set the constraints that it violates.
        unset = [0 if trial.state == TrialState.COMPLETE else -np.inf for trial in trials]
        excesses = [
            [trial.constraints.get(name, otherwise) for name in record.constraints]
            for trial, otherwise in zip(trials, unset, strict=True)
        ]
        self._run.tell(x, self._values(trials, ledger.sign), np.array(excesses, float) if record.constraints else None)
        record.opened = lesson.opened

        choices = np.array([self.encoding.choices(self.encoding.known(trial)) for trial in trials])
        standings = [standing(trial, ledger.sign) for trial in trials]
        known = record.chances | {self._number: categories.updated(record.chances[self._number], choices, standings)}
        self._number, paused, is_near = self._run.searches()
        best = [-1] if lesson.best is None else self.encoding.choices(self.encoding.known(ledger.finished[lesson.best]))
        fresh = categories.around(self._sizes, best) if is_near and -1 not in best else categories.uniform(self._sizes)
        record.chances = {number: known.get(number, fresh) for number in (paused, self._number)}
