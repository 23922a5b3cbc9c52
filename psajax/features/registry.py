"""This module lists the features that a keyword of `minimize` switches on, by that keyword."""

from psajax.features.milestones import Milestones
from psajax.features.optional import Feature

FEATURES: dict[str, Feature] = {Milestones.name: Milestones()}
