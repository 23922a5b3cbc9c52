"""One algorithm on one instance of the BBOB suite, as IOHexperimenter implements it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import ioh
import jax
import numpy as np
from numpy.typing import NDArray

import psajax
from psajax.driver.inputs.methods import METHODS
from psajax.policy.schemes import SCHEMES, Auto
from psajax.state.search import Role

TARGETS = 10.0 ** (2 - np.arange(51) / 5)  # COCO's: 1e2 down to 1e-8
ERT_TARGET = 45  # 1e-7
START, SIGMA = 4.0, 2.0


class Trial(NamedTuple):
    algorithm: str
    function: int
    dim: int
    instance: int
    budget: int

    @property
    def seed(self) -> int:
        return (self.function * 1000 + self.dim) * 1000 + self.instance


class Witness:
    """Evaluates the problem, and notes at which evaluation each target was first reached."""

    def __init__(self, trial: Trial) -> None:
        self.problem = ioh.get_problem(trial.function, trial.instance, trial.dim, ioh.ProblemClass.BBOB)
        self.optimum = self.problem.optimum.y
        self.evaluations = 0
        self.hits: list[int] = []
        self._next = self.optimum + TARGETS[0]

    def _note(self, value: float, evaluation: int) -> None:
        while value <= self._next:
            self.hits.append(evaluation)
            self._next = self.optimum + TARGETS[len(self.hits)] if len(self.hits) < len(TARGETS) else -np.inf

    def one(self, x: NDArray[Any]) -> float:
        value: float = self.problem(x.tolist())
        self.evaluations += 1
        if value <= self._next:
            self._note(value, self.evaluations)
        return value

    def many(self, x: NDArray[Any]) -> list[float]:
        values: list[float] = self.problem(x.tolist())
        if min(values) <= self._next:
            for row, value in enumerate(values, 1):
                self._note(value, self.evaluations + row)
        self.evaluations += len(values)
        return values


def _psajax(trial: Trial, witness: Witness, **options: Any) -> None:
    def start(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (trial.dim,), minval=-START, maxval=START)

    limits: dict[str, Any] = {"max_evals": trial.budget, "target": witness.optimum + TARGETS[-1]}
    psajax.minimize(
        witness.many, start, SIGMA, seed=trial.seed, jit=False, vectorized=True, progress=False, **limits, **options
    )


def _auto_with(name: str, **changes: Any) -> Callable[[Trial, Witness], None]:
    """Register a changed "auto" as a method, in this process only."""
    SCHEMES[name] = dataclasses.replace(Auto(), **changes)
    METHODS[name] = METHODS["auto"]._replace(restarts=name)
    return functools.partial(_psajax, method=name)


def _bipop(trial: Trial, witness: Witness) -> None:
    """modcma's C++ BIPOP-CMA-ES with the active update. Its restarts are uniform in the start region."""
    from modcma import c_maes

    c_maes.utils.set_seed(trial.seed)
    modules = c_maes.parameters.Modules()
    modules.active = True
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.center_placement = c_maes.options.CenterPlacement.UNIFORM
    modules.bound_correction = c_maes.options.CorrectionMethod.NONE
    edge = np.full(trial.dim, START)
    settings = c_maes.Settings(
        trial.dim,
        modules,
        target=witness.optimum + TARGETS[-1],
        budget=trial.budget,
        sigma0=SIGMA,
        x0=np.random.default_rng(trial.seed).uniform(-edge, edge),
        lb=-edge,
        ub=edge,
    )
    c_maes.ModularCMAES(settings).run(witness.one)


ABLATIONS: dict[str, Callable[[Trial, Witness], None]] = {
    "no-active": functools.partial(_psajax, active=False),
    "no-mirroring": _auto_with("no-mirroring", mirrored=False),
    "no-giving-up": _auto_with("no-giving-up", give_up=0.0),
    "no-first-cma": _auto_with("no-first-cma", first_role=int(Role.GLOBAL)),
    "no-narrow-locals": _auto_with("no-narrow-locals", sigma_decades=0.0),
    "no-larger-locals": _auto_with("no-larger-locals", popsize_doublings=0.0),
    "reformulated": functools.partial(_psajax, correction="reformulated"),
}
ALGORITHMS: dict[str, Callable[[Trial, Witness], None]] = {
    "auto": _psajax,
    "psa": functools.partial(_psajax, method="psa", restarts=True),
    "staged": functools.partial(_psajax, method="staged"),
    "bipop": _bipop,
    **ABLATIONS,
}


def run(trial: Trial) -> dict[str, Any]:
    witness = Witness(trial)
    ALGORITHMS[trial.algorithm](trial, witness)
    return trial._asdict() | {"evaluations": witness.evaluations, "hits": witness.hits}
