"""A study's trials. Each is read only a few times, so the time per trial does not grow with the study."""

import math
from collections.abc import Iterable

from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from psajax.optuna.spaces import Spells

_MOST_REREAD = 32  # in vain, in one refresh; the other running trials have their turn in the next


def standing(trial: FrozenTrial, sign: int) -> tuple[float, ...]:
    """Lower is better: complete trials by violation and value, then pruned ones by how far they came, then failed."""
    if trial.state == TrialState.COMPLETE and trial.value is not None:
        return 0, sum(max(value, 0) for value in trial.constraints.values()), sign * trial.value
    if trial.state == TrialState.PRUNED and trial.last_step is not None:
        last = trial.intermediate_values[trial.last_step]
        return 1, -trial.last_step, math.inf if math.isnan(last) else sign * last
    return (2,) if trial.state == TrialState.PRUNED else (3,)


class Ledger:
    def __init__(self, study: Study) -> None:
        self._storage, self._study_id = study._storage, study._study_id
        self.sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        self.finished: dict[int, FrozenTrial] = {}  # in the order in which they were read
        self.running: dict[int, FrozenTrial] = {}
        self.count = 0  # of the trials known to exist
        self.best: FrozenTrial | None = None
        self.spells = Spells()
        self.constraints: set[str] = set()
        self._enqueued: dict[int, FrozenTrial] = {}
        for trial in study.get_trials(deepcopy=False):
            self._note(trial)

    def refresh(self) -> None:
        in_vain = 0
        for trial in list(self.running.values()):
            in_vain += self._read(trial._trial_id) == TrialState.RUNNING
            if in_vain == _MOST_REREAD:
                break
        # They begin in their order.
        while self._enqueued and self._read(self._enqueued[min(self._enqueued)]._trial_id) != TrialState.WAITING:
            pass
        while self._fetch(self.count):
            pass

    def has_finished(self, numbers: Iterable[int]) -> bool:
        """Another process may know of trials that this one has yet to read."""
        for number in numbers:
            while self.count <= number and self._fetch(self.count):
                pass
            if number not in self.finished and not (self._fetch(number) and number in self.finished):
                return False
        return True

    def _fetch(self, number: int) -> bool:
        """Says whether there is such a trial."""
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
        self.count = max(self.count, trial.number + 1)
        self.running.pop(trial.number, None)
        self._enqueued.pop(trial.number, None)
        if not trial.state.is_finished():
            (self.running if trial.state == TrialState.RUNNING else self._enqueued)[trial.number] = trial
            return
        self.finished[trial.number] = trial
        if trial.state != TrialState.COMPLETE:
            return
        self.spells.add(trial.number, trial.distributions)
        self.constraints |= set(trial.constraints)
        if self.best is None or standing(trial, self.sign) < standing(self.best, self.sign):
            self.best = trial
