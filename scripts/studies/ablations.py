"""Ablations: the method "auto" with one part taken away, each as options of `minimize`."""

import dataclasses
import math
from typing import Any

from psajax.features.restarts.kind import Kind
from psajax.features.restarts.probes import Probes
from psajax.features.restarts.schemes import AUTO, SCHEMES
from psajax.features.restarts.searches import Fresh, Global, Halfway, Refining, Scout
from psajax.solve.inputs.methods import METHODS


def _without(kind: type[Kind]) -> dict[str, Any]:
    return {"kinds": tuple(each for each in AUTO.kinds if type(each) is not kind)}


def _changed(kind: type[Kind], **settings: Any) -> dict[str, Any]:
    return {
        "kinds": tuple(dataclasses.replace(each, **settings) if type(each) is kind else each for each in AUTO.kinds)
    }


CHANGES: dict[str, dict[str, Any]] = {
    "no-mirroring": {"mirrored": False},
    "no-scales": {"learns_scales": False},
    "no-first-cma": {"first": Global()},
    "no-quartiles": {"robust": False},
    "no-giving-up": {"give_up": 0.0},
    "no-thorough": {"thorough": False},
    "equal-shares": _changed(Global, rate_if_leading=1.0, rate_if_wide=1.0),
    "no-growth": _changed(Global, growth=0.0),
    "no-seniority": {"age_patience": 0.0},
    "no-long-locals": {"long_from": math.inf},
    "no-probes": _without(Probes),
    "no-refining": _without(Refining),
    "no-scouts": _without(Scout),
    "no-halfway": _without(Halfway),
    "no-narrow-locals": _changed(Fresh, decades=0.0),
    "no-larger-locals": _changed(Fresh, doublings=0.0),
}


def _registered(name: str) -> dict[str, Any]:
    """Register an ablation as a method in this process, and return the option that selects it."""
    SCHEMES[name] = dataclasses.replace(AUTO, **CHANGES[name])
    METHODS[name] = METHODS["auto"]._replace(restarts=name)
    return {"method": name}


ABLATIONS: dict[str, dict[str, Any]] = {
    "no-active": {"active": False},
    "reformulated": {"correction": "reformulated"},
    **{name: _registered(name) for name in CHANGES},
}
