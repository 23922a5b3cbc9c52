"""The search in a study's system attributes: a rare snapshot in parts, and a small header that is written last.

The header names the snapshot's parts and their digest, and lists the lessons learnt since, which a reader repeats.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

from optuna.study import Study

from psajax.solve.results.archive import CheckpointError

FORMAT_VERSION = 2
LONGEST = 30_000  # characters, which JSON's escapes may double; MySQL's column holds 65,535 bytes
_KEY = "psajax:search"


@dataclasses.dataclass(frozen=True)
class Header:
    slot: int  # of two, so that the snapshot before stands until this one is whole
    parts: int
    size: int
    sha256: str
    lessons: list[Any]

    def text(self) -> str:
        return json.dumps({"version": FORMAT_VERSION} | vars(self), separators=(",", ":"))


@dataclasses.dataclass(frozen=True)
class Stored:
    """All of a study's system attributes, as they were at one moment."""

    attributes: Mapping[str, Any]

    @property
    def text(self) -> str | None:
        return self.attributes.get(_KEY)

    def header(self) -> Header | None:
        """None for version 1, which was a snapshot and nothing else."""
        fields = json.loads(self.text or "{}")
        if (version := fields.pop("version")) > FORMAT_VERSION:
            raise CheckpointError(
                f"the study's search has format version {version}, newer than this psajax reads; upgrade psajax"
            )
        return None if version == 1 else Header(**fields)

    def snapshot(self) -> str | None:
        """None if it is not whole."""
        if (header := self.header()) is None:
            return self.text
        text = "".join(self.attributes.get(_part(header.slot, i), "") for i in range(header.parts))
        return text if _digest(text) == header.sha256 else None


def _part(slot: int, number: int) -> str:
    return f"{_KEY}:{slot}:{number}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class Store:
    def __init__(self, study: Study) -> None:
        self._storage, self._study_id = study._storage, study._study_id

    def read(self) -> Stored:
        return Stored(dict(self._storage.get_study_system_attrs(self._study_id)))

    def write_header(self, header: Header) -> None:
        self._write(_KEY, header.text())

    def write_parts(self, snapshot: str, slot: int) -> Header:
        """They count once the header is written."""
        starts = range(0, len(snapshot), LONGEST)
        for number, start in enumerate(starts):
            self._write(_part(slot, number), snapshot[start : start + LONGEST])
        return Header(slot, len(starts), len(snapshot), _digest(snapshot), [])

    def empty(self, header: Header) -> None:
        """An attribute cannot be deleted, and every trial reads them all."""
        for number in range(header.parts):
            self._write(_part(header.slot, number), "")

    def _write(self, key: str, text: str) -> None:
        self._storage.set_study_system_attr(self._study_id, key, text)
