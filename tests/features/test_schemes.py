"""What follows a search, as the pure function that it is."""

import numpy as np
import pytest

from psajax.features.recipe import checked_structure
from psajax.features.restarts.kind import Role, Situation, Start
from psajax.features.restarts.schemes import AUTO
from psajax.features.restarts.state import Counts

LANES = 4000


def situation(searches=9, long=1000, local=0, agreeing=0, differing=5, **facts):
    """The same in every lane, but for the random numbers."""
    facts = {"adapted": True, "pauses": False, "untested": False, "converged": True, "has_best": True} | facts
    counts = Counts(*(np.full(LANES, each, np.int32) for each in (searches, long, local, agreeing, differing)))
    lots = dict(zip(("width", "size", "lot"), np.random.default_rng(0).random((3, LANES), np.float32), strict=True))
    facts = {name: np.full(LANES, value) for name, value in facts.items()}
    return Situation(checked_structure(5), counts, distance=np.full(LANES, 0.5, np.float32), **facts, **lots)


def kinds_of(plan):
    role, start = np.asarray(plan.role), np.asarray(plan.start)
    near = np.select([start == Start.BEST, start == Start.HALFWAY], ["refining", "halfway"], "scout")
    return np.select([role == Role.GLOBAL, role == Role.LOCAL, role == Role.AXES], ["global", "fresh", "probes"], near)


@pytest.mark.parametrize(
    ("facts", "shares"),
    [
        ({"local": 2000}, {"global": 1}),
        ({}, {"probes": 0.1, "halfway": 0.2, "fresh": 0.7}),
        ({"pauses": True}, {"probes": 0.1, "halfway": 0.2, "scout": 0.3, "fresh": 0.4}),
        ({"converged": False}, {"refining": 0.25, "probes": 0.075, "halfway": 0.15, "fresh": 0.525}),
        ({"converged": False, "searches": 1}, {"refining": 1}),
        ({"converged": False, "adapted": False, "local": 2000}, {"refining": 1}),
        ({"untested": True, "local": 2000}, {"probes": 1}),
        ({"agreeing": 1, "differing": 0, "local": 2000}, {"fresh": 1}),
    ],
)
def test_the_kinds_follow_as_often_as_the_docs_say(facts, shares):
    names, counts = np.unique(kinds_of(AUTO.plan(situation(**facts))), return_counts=True)
    assert dict(zip(names, counts / LANES, strict=True)) == pytest.approx(shares, abs=0.025)


@pytest.fixture
def ablated(script):
    schemes = script("studies.ablations").SCHEMES
    return lambda name, **facts: schemes[name].plan(situation(**facts))


@pytest.mark.parametrize("kind", ["refining", "probes", "halfway", "scout"])
def test_an_ablation_removes_its_kind_and_leaves_the_others_their_turns(ablated, kind):
    for facts in ({"pauses": True, "converged": False}, {"converged": False, "searches": 1}, {"untested": True}):
        whole, less = (
            kinds_of(AUTO.plan(situation(**facts))),
            kinds_of(ablated(f"no-{kind}".replace("scout", "scouts"), **facts)),
        )
        assert kind not in less
        assert (less == whole)[whole != kind].all()


def test_without_narrow_locals_only_the_fresh_searches_widen(ablated):
    facts = {"pauses": True, "converged": False}
    whole, wide = AUTO.plan(situation(**facts)), ablated("no-narrow-locals", **facts)
    np.testing.assert_array_equal(wide.sigma, np.where(kinds_of(whole) == "fresh", 1, whole.sigma))
    assert whole.sigma[kinds_of(whole) == "fresh"].min() < 0.02
