"""Optuna's protocol, and the search's place in the study's storage."""

import secrets
import threading
import weakref
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from psajax import checks
from psajax.optuna.ledger import Ledger
from psajax.optuna.search import Search

_KEY = "psajax:search"


class _View:
    """What this process knows of one study."""

    def __init__(self, study: Study) -> None:
        self.ledger = Ledger(study)
        self.search: Search | None = None
        self.text: str | None = None  # as stored, if `search` is that


def _stored(study: Study) -> str | None:
    return study._storage.get_study_system_attrs(study._study_id).get(_KEY)  # type: ignore[no-any-return]


class Sampler(BaseSampler):
    """The method "auto" for a study with one objective: floats, integers, steps, log scales and categories.

    It heeds `trial.set_constraint`. Its state is in the study's storage, so threads and processes share one search,
    and a loaded study goes on with it.

    Args:
        seed: None draws one.
        independent_sampler: for the first trial, and for parameters that not all complete trials share.
            By default Optuna's `RandomSampler`.
    """

    def __init__(self, seed: int | None = None, *, independent_sampler: BaseSampler | None = None) -> None:
        self._seed = secrets.randbits(32) if seed is None else checks.whole("seed", seed, 0)
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(f"independent_sampler must be one of Optuna's samplers, not {independent_sampler!r}")
        self._independent = independent_sampler or RandomSampler(self._seed % 2**32)
        self._lock = threading.Lock()
        self._views: weakref.WeakKeyDictionary[Study, _View] = weakref.WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "independent_sampler": self._independent}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sampler.__init__(self, **state)

    def _view(self, study: Study) -> _View:
        self._raise_error_if_multi_objective(study)
        # A pruner may hand over a new view of the study in each call.
        study = getattr(study, "_study", study)
        if study not in self._views:
            self._views[study] = _View(study)
        self._views[study].ledger.refresh(study)
        return self._views[study]

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        with self._lock:
            return dict(self._view(study).ledger.space)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        space = {name: of for name, of in search_space.items() if not of.single()}
        if not space:
            return {}
        with self._lock:
            return self._caught_up(study, space, trial.number).params_for(trial.number)

    def _caught_up(self, study: Study, space: dict[str, BaseDistribution], number: int) -> Search:
        view, text = self._view(study), _stored(study)
        search = view.search if text == view.text else None
        view.search = None  # until it is stored again, so that an exception leaves no half-taught search
        if search is None and text is not None:
            search = Search.read(text, space)
        changed = search is not None and search.fits(space, view.ledger) and search.learn(view.ledger)
        if search is None or not search.fits(space, view.ledger):
            search, changed = Search.begun(space, view.ledger, self._seed, number), True
        if changed:
            own = search.text()
            if _stored(study) != text:  # another process was quicker, and its search stands from the next trial on
                return search
            study._storage.set_study_system_attr(study._study_id, _KEY, text := own)
        view.search, view.text = search, text
        return search

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(self, study: Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._independent.after_trial(study, trial, state, values)
