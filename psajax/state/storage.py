"""The names under which a state is saved. They belong to the file format: rename a field, and keep its name here."""

from collections.abc import Mapping
from typing import Any

import jax

from psajax.state.constraints import Lagrangian
from psajax.state.run import State
from psajax.state.search import Restarts, Search


def named(state: State) -> dict[str, Any]:
    arrays = {
        "key": state.key,
        "generation": state.generation,
        "evaluations": state.evaluations,
        "best_x": state.best_x,
        "best_f": state.best_f,
        "best_draw": state.best_draw,
        "status": state.status,
        "x_scale": state.x_scale,
        "f_scale": state.f_scale,
        "injected": state.injected,
    } | _of_search("current", state.search)
    if state.box is not None:
        arrays |= {"box.lower": state.box.lower, "box.upper": state.box.upper, "box.margin": state.box.margin}
        arrays |= {"box.whole": state.box.whole}
    if state.restarts is not None:
        arrays |= _of_restarts(state.restarts)
    if (surrogate := state.surrogate) is not None:
        arrays |= {"surrogate.points": surrogate.points, "surrogate.values": surrogate.values}
        arrays |= {"surrogate.doubt": surrogate.doubt, "surrogate.due": surrogate.due}
    if (finding := state.finding) is not None:
        arrays |= {"best_outputs": finding.outputs, "violation": finding.violation, "best_score": finding.score}
    if (neighbours := state.neighbours) is not None:
        arrays |= {"neighbours.left": neighbours.left, "neighbours.gained": neighbours.gained}
        arrays |= {"neighbours.claimed": neighbours.claimed, "neighbours.idle": neighbours.idle}
    return {name: array for name, array in arrays.items() if array is not None}


def from_named(like: State, arrays: Mapping[str, Any]) -> State:
    """The state with the parts that `like` has."""
    structure = jax.tree.structure(like)
    names = {
        place: name for name, place in named(jax.tree.unflatten(structure, range(len(jax.tree.leaves(like))))).items()
    }
    state: State = jax.tree.unflatten(structure, [arrays[names[place]] for place in range(len(jax.tree.leaves(like)))])
    return state


def _of_search(prefix: str, search: Search) -> dict[str, Any]:
    arrays = {
        "mean": search.mean,
        "sigma": search.sigma,
        "factor": search.factor,
        "size": search.size,
        "popsize": search.popsize,
        "p_sigma": search.p_sigma,
        "p_c": search.p_c,
        "p_theta_mean": search.p_theta_mean,
        "p_theta_cov": search.p_theta_cov,
        "gamma_sigma": search.gamma_sigma,
        "gamma_c": search.gamma_c,
        "gamma_theta": search.gamma_theta,
        "role": search.role,
        "still": search.still,
        "blind": search.blind,
    }
    if (progress := search.progress) is not None:
        arrays |= {"number": progress.number, "level": progress.level, "record": progress.record}
        arrays |= {"stale": progress.stale, "widest": progress.widest, "age": progress.age}
        arrays |= {"least_popsize": progress.least_popsize}
    if search.lagrangian is not None:
        arrays |= {f"lagrangian.{name}": array for name, array in _of_lagrangian(search.lagrangian).items()}
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _of_lagrangian(known: Lagrangian) -> dict[str, Any]:
    return {
        "unit": known.penalty.unit,
        "slope": known.penalty.slope,
        "stiffness": known.penalty.stiffness,
        "ceiling": known.penalty.ceiling,
        "rounding": known.penalty.rounding,
        "repair.x": known.repair.x,
        "repair.z": known.repair.z,
        "repair.is_due": known.repair.is_due,
        "points": known.points,
        "outputs": known.outputs,
        "size": known.size,
        "pressure": known.pressure,
        "record": known.record,
        "aim": known.aim,
        "distance": known.distance,
        "miss": known.miss,
        "outside": known.outside,
    }


def _of_restarts(restarts: Restarts) -> dict[str, Any]:
    return {
        "searches": restarts.books.searches,
        "global_evaluations": restarts.books.global_evaluations,
        "local_evaluations": restarts.books.local_evaluations,
        "agreeing": restarts.books.agreeing,
        "differing": restarts.books.differing,
        "leader.number": restarts.leader.number,
        "leader.level": restarts.leader.level,
        "leader.mean": restarts.leader.mean,
        "leader.verdict": restarts.leader.verdict,
        "rival.x": restarts.rival.x,
        "rival.level": restarts.rival.level,
        "last_end": restarts.last_end,
        "improved_at": restarts.improved_at,
        "converged": restarts.converged,
        "origin.mean": restarts.origin[0],
        "origin.sigma": restarts.origin[1],
        "origin.factor": restarts.origin[2],
    } | ({} if restarts.parked is None else _of_search("parked", restarts.parked))
