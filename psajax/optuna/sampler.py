"""Optuna's protocol."""

import secrets
import threading
import weakref
import zlib
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from psajax import checks
from psajax.compiler import require_unforked
from psajax.optuna.sharing import SharedSearch


class _View:
    """What this process knows of one study."""

    def __init__(self, study: Study, seed: int | None) -> None:
        self._seed = secrets.randbits(32) if seed is None else seed
        self._first = RandomSampler(self._seed % 2**32)
        self.shared = SharedSearch(study, self._seed)
        self.withheld: dict[str, BaseDistribution] = {}  # from Optuna's relative space
        self.places: dict[int, dict[str, int]] = {}  # of their choices, for each trial under way

    def random(self, number: int, name: str) -> RandomSampler:
        """The trial's number decides, so copies of a sampler differ without being told."""
        return self._first if number == 0 else RandomSampler(zlib.crc32(f"{self._seed} {number} {name}".encode()))


def _is_altered_by_storage(distribution: BaseDistribution) -> bool:
    """A tuple comes back as a list, and Optuna then refuses the distribution as another one."""
    choices = distribution.choices if isinstance(distribution, CategoricalDistribution) else ()
    return not all(isinstance(choice, int | float | str | None) for choice in choices)


class Sampler(BaseSampler):
    """The method "auto" for a study with one objective: floats, integers, steps, log scales and categories.

    It heeds `trial.set_constraint`. Its state is in the study's storage, so threads and processes share one search,
    and a loaded study goes on with it.

    Args:
        seed: None draws one for each study and process.
        independent_sampler: for the first trial, and for parameters that the latest complete trials do not share.
            By default they are drawn at random.
    """

    def __init__(self, seed: int | None = None, *, independent_sampler: BaseSampler | None = None) -> None:
        self._seed = None if seed is None else checks.whole("seed", seed, 0)
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(f"independent_sampler must be one of Optuna's samplers, not {independent_sampler!r}")
        self._independent = independent_sampler
        self._lock = threading.Lock()
        self._views: weakref.WeakKeyDictionary[Study, _View] = weakref.WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "independent_sampler": self._independent}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sampler.__init__(self, **state)

    def _view(self, study: Study) -> _View:
        self._raise_error_if_multi_objective(study)
        require_unforked()
        # A pruner may hand over a new view of the study in each call.
        study = getattr(study, "_study", study)
        with self._lock:
            if study not in self._views:
                self._views[study] = _View(study, self._seed)
            return self._views[study]

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        view = self._view(study)
        with self._lock:
            view.shared.ledger.refresh()
            space = view.shared.ledger.spells.space()
            view.withheld = {name: of for name, of in space.items() if _is_altered_by_storage(of)}
            return {name: of for name, of in space.items() if name not in view.withheld}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        view, space = self._view(study), {name: of for name, of in search_space.items() if not of.single()}
        with self._lock:
            if not (space or view.withheld):
                return {}
            search = view.shared.caught_up(view.withheld | space, trial.number)
            point = dict(zip(search.encoding.space, search.point_for(trial.number, view.shared.ledger), strict=True))
            view.places[trial.number] = {name: int(point[name]) for name in view.withheld}
            return {name: search.encoding.value(name, point[name]) for name in space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        view = self._view(study)
        if (place := view.places.get(trial.number, {}).get(param_name)) is not None:
            return param_distribution.to_external_repr(place)
        sampler = self._independent or view.random(trial.number, param_name)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        if self._independent is not None:
            self._independent.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if self._independent is not None:
            self._independent.before_trial(study, trial)

    def after_trial(self, study: Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        if (view := self._views.get(getattr(study, "_study", study))) is not None:
            view.places.pop(trial.number, None)
        if self._independent is not None:
            self._independent.after_trial(study, trial, state, values)
