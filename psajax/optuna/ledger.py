"""A study's finished trials. Each is read about once, so the time per trial does not grow with the study."""

import math
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState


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
        self.sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        self.finished: dict[int, FrozenTrial] = {}
        self.count = 0  # of the trials known to exist
        self.best: FrozenTrial | None = None
        self.space: dict[str, BaseDistribution] = {}  # that all complete trials share
        self.constraints: set[str] = set()
        self._unfinished: dict[int, Any] = {}  # numbers, and their ids in the storage
        for trial in study.get_trials(deepcopy=False):
            self._note(trial)

    def refresh(self, study: Study) -> None:
        storage = study._storage
        for trial_id in list(self._unfinished.values()):
            self._note(storage.get_trial(trial_id))
        while True:
            try:
                trial_id = storage.get_trial_id_from_study_id_trial_number(study._study_id, self.count)
            except KeyError:
                return
            self._note(storage.get_trial(trial_id))

    def _note(self, trial: FrozenTrial) -> None:
        self.count = max(self.count, trial.number + 1)
        if not trial.state.is_finished():
            self._unfinished[trial.number] = trial._trial_id
            return
        self._unfinished.pop(trial.number, None)
        self.finished[trial.number] = trial
        if trial.state != TrialState.COMPLETE:
            return
        shared = trial.distributions if self.best is None else self.space
        self.space = {
            name: of for name, of in shared.items() if trial.distributions.get(name) == of and not of.single()
        }
        self.constraints |= set(trial.constraints)
        if self.best is None or standing(trial, self.sign) < standing(self.best, self.sign):
            self.best = trial
