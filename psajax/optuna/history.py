"""This module caches a study's trials. Each is read only a few times, so a long study does not slow the sampler."""

import math
from collections.abc import Iterable

from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from psajax.optuna.spaces import Streaks

# A refresh stops rereading once this many trials have proved to be still running. The next one begins with the others.
_MOST_REREAD = 32


def rank_key(trial: FrozenTrial, sign: int) -> tuple[float, ...]:
    """Return a key that sorts trials from best to worst.

    Complete trials come first, by their violation and then their value. Pruned ones follow, by how many steps they
    made and then their last value. Failed ones come last.
    """
    if trial.state == TrialState.COMPLETE and trial.value is not None:
        return 0, sum(max(value, 0) for value in trial.constraints.values()), sign * trial.value
    if trial.state == TrialState.PRUNED and trial.last_step is not None:
        last = trial.intermediate_values[trial.last_step]
        return 1, -trial.last_step, math.inf if math.isnan(last) else sign * last
    return (2,) if trial.state == TrialState.PRUNED else (3,)


class TrialHistory:
    """This is one process's copy of a study's trials, with the best one and the parameters and constraints in use."""

    def __init__(self, study: Study) -> None:
        self._storage, self._study_id = study._storage, study._study_id
        self.sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        self.finished: dict[int, FrozenTrial] = {}  # in the order in which they were read
        self.running: dict[int, FrozenTrial] = {}
        self.count = 0  # the number of trials that are known to exist
        self.best: FrozenTrial | None = None
        self.streaks = Streaks()
        self.constraints: set[str] = set()
        self._enqueued: dict[int, FrozenTrial] = {}
        for trial in study.get_trials(deepcopy=False):
            self._note(trial)

    def refresh(self) -> None:
        """Read the new trials, and reread those that may have begun or finished since the last call."""
        still_running = 0
        for trial in list(self.running.values()):
            still_running += self._read(trial._trial_id) == TrialState.RUNNING
            if still_running == _MOST_REREAD:
                break
        # Enqueued trials begin in order, so stop at the first that is still waiting.
        while self._enqueued and self._read(self._enqueued[min(self._enqueued)]._trial_id) != TrialState.WAITING:
            pass
        while self._fetch(self.count):
            pass

    def has_finished(self, numbers: Iterable[int]) -> bool:
        """Say whether all these trials have finished, and read any that so far only another process has seen."""
        for number in numbers:
            while self.count <= number and self._fetch(self.count):
                pass
            if number not in self.finished and not (self._fetch(number) and number in self.finished):
                return False
        return True

    def _fetch(self, number: int) -> bool:
        """Read the trial with this number from the storage, and say whether it exists."""
        try:
            trial_id = self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)
        except KeyError:
            return False
        self._read(trial_id)
        return True

    def _read(self, trial_id: int) -> TrialState:
        trial = self._storage.get_trial(trial_id)
        self._note(trial)
        return trial.state

    def _note(self, trial: FrozenTrial) -> None:
        """File a trial under its present state."""
        self.count = max(self.count, trial.number + 1)
        self.running.pop(trial.number, None)
        self._enqueued.pop(trial.number, None)
        if not trial.state.is_finished():
            (self.running if trial.state == TrialState.RUNNING else self._enqueued)[trial.number] = trial
            return
        self.finished[trial.number] = trial
        if trial.state != TrialState.COMPLETE:
            return
        self.streaks.add(trial.number, trial.distributions)
        self.constraints |= set(trial.constraints)
        if self.best is None or rank_key(trial, self.sign) < rank_key(self.best, self.sign):
            self.best = trial
