"""The method "auto" with one part switched off, as options of `minimize`."""

import dataclasses
import math
from typing import Any

from psajax.driver.inputs.methods import METHODS
from psajax.policy.schemes import SCHEMES, Auto
from psajax.state.search import Role

_CHANGES: dict[str, dict[str, Any]] = {
    "no-mirroring": {"mirrored": False},
    "no-first-cma": {"first_role": int(Role.GLOBAL)},
    "no-quartiles": {"robust": False},
    "no-giving-up": {"give_up": 0.0},
    "no-thorough": {"thorough": False},
    "equal-shares": {"rate_if_leading": 1.0, "rate_if_wide": 1.0},
    "no-growth": {"growth": 0.0},
    "no-seniority": {"seniority": 0.0},
    "no-long-locals": {"long_from": math.inf},
    "no-probes": {"probes": 0.0},
    "no-refining": {"refine_share": 0.0},
    "no-scouts": {"scout_share": 0.0},
    "no-halfway": {"halfway_share": 0.0},
    "no-narrow-locals": {"sigma_decades": 0.0},
    "no-larger-locals": {"popsize_doublings": 0.0},
}


def _registered(name: str) -> dict[str, Any]:
    """As a method, in this process only."""
    SCHEMES[name] = dataclasses.replace(Auto(), **_CHANGES[name])
    METHODS[name] = METHODS["auto"]._replace(restarts=name)
    return {"method": name}


ABLATIONS: dict[str, dict[str, Any]] = {
    "no-active": {"active": False},
    "reformulated": {"correction": "reformulated"},
    **{name: _registered(name) for name in _CHANGES},
}
