"""This module defines `Sampler`, which answers Optuna's calls from the search that a study's workers share."""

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
    """This holds what one sampler in one process knows about one study."""

    def __init__(self, study: Study, seed: int | None) -> None:
        self._seed = secrets.randbits(32) if seed is None else seed
        self._first = RandomSampler(self._seed % 2**32)
        self.shared = SharedSearch(study, self._seed)
        # These parameters are searched but left out of Optuna's relative space, because a storage alters them.
        self.withheld: dict[str, BaseDistribution] = {}
        self.places: dict[int, dict[str, int]] = {}  # for each running trial, the index of each withheld choice

    def random(self, number: int, name: str) -> RandomSampler:
        """Return the random sampler for one parameter of one trial.

        Its seed depends on the trial's number, so copies of a sampler draw different values without being reseeded.
        """
        return self._first if number == 0 else RandomSampler(zlib.crc32(f"{self._seed} {number} {name}".encode()))


def _is_altered_by_storage(distribution: BaseDistribution) -> bool:
    """Say whether a storage may change this distribution's choices.

    A tuple, for example, comes back as a list, and Optuna then refuses the distribution as a different one.
    """
    choices = distribution.choices if isinstance(distribution, CategoricalDistribution) else ()
    return not all(isinstance(choice, int | float | str | None) for choice in choices)


class Sampler(BaseSampler):
    """An Optuna sampler that runs the method "auto" on a study with one objective.

    It searches floats, integers, steps, log scales and categories, and respects `trial.set_constraint`. Its state lives
    in the study's storage, so threads and processes share one search, and a loaded study continues it. Start worker
    processes with "spawn", since JAX does not survive a fork. Optuna calls the methods itself.

    Args:
        seed: The seed of the search. None draws one for each study and process.
        independent_sampler: The Optuna sampler for the first trial, and for parameters that the latest complete trials
            do not share. By default those are drawn at random.

    Example:
        >>> import optuna
        >>> from psajax.optuna import Sampler
        >>> def objective(trial):
        ...     x = trial.suggest_float("x", -5, 5)
        ...     sign = trial.suggest_categorical("sign", [-1, 1])
        ...     return (x - sign) ** 2
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(objective, n_trials=3)
        >>> sorted(study.best_params)
        ['sign', 'x']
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
        """Return what this sampler knows about `study`, which it reads on the first call."""
        self._raise_error_if_multi_objective(study)
        require_unforked()
        # A pruner may pass a new wrapper around the same study in each call.
        study = getattr(study, "_study", study)
        with self._lock:
            if study not in self._views:
                self._views[study] = _View(study, self._seed)
            return self._views[study]

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Find the parameters that the search follows, which are those that the latest complete trials share.

        Args:
            study: The study.
            trial: The trial that is about to be sampled.

        Returns:
            The distribution of each such parameter, by name.
        """
        view = self._view(study)
        with self._lock:
            view.shared.history.refresh()
            space = view.shared.history.streaks.space()
            view.withheld = {name: of for name, of in space.items() if _is_altered_by_storage(of)}
            return {name: of for name, of in space.items() if name not in view.withheld}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Update the search with the trials that have finished, and draw the next candidate from it.

        Args:
            study: The study.
            trial: The trial that is being sampled.
            search_space: What `infer_relative_search_space` returned.

        Returns:
            The value of each parameter, by name.
        """
        view, space = self._view(study), {name: of for name, of in search_space.items() if not of.single()}
        with self._lock:
            if not (space or view.withheld):
                return {}
            search = view.shared.caught_up(view.withheld | space, trial.number)
            point = dict(zip(search.encoding.space, search.point_for(trial.number, view.shared.history), strict=True))
            view.places[trial.number] = {name: int(point[name]) for name in view.withheld}
            return {name: search.encoding.value(name, point[name]) for name in space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Choose the value of a parameter that `sample_relative` did not return.

        Args:
            study: The study.
            trial: The trial that is being sampled.
            param_name: The name of the parameter.
            param_distribution: Its distribution.

        Returns:
            The search's choice if it made one, and otherwise a value from `independent_sampler` or a random one.
        """
        view = self._view(study)
        if (place := view.places.get(trial.number, {}).get(param_name)) is not None:
            return param_distribution.to_external_repr(place)
        sampler = self._independent or view.random(trial.number, param_name)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        """Reseed `independent_sampler`. The search needs no new seed, since its draws depend on each trial's number."""
        if self._independent is not None:
            self._independent.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Tell `independent_sampler` that a trial begins.

        Args:
            study: The study.
            trial: The trial that begins.
        """
        if self._independent is not None:
            self._independent.before_trial(study, trial)

    def after_trial(self, study: Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        """Drop the choices that were held for a trial, and tell `independent_sampler` that the trial has ended.

        Args:
            study: The study.
            trial: The trial that has ended.
            state: Its final `TrialState`.
            values: Its objective values, or None.
        """
        if (view := self._views.get(getattr(study, "_study", study))) is not None:
            view.places.pop(trial.number, None)
        if self._independent is not None:
            self._independent.after_trial(study, trial, state, values)
