"""This module stores the search in a study's system attributes, as an occasional snapshot and a small header.

The snapshot is cut into parts that fit an attribute. The header is written last. It names the snapshot's parts and
their digest, and lists the trials of each generation since the snapshot, which a reader replays.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

from optuna.study import Study

from psajax.solve.results.archive import CheckpointError

FORMAT_VERSION = 2
# The most characters in one attribute. JSON's escapes may double them, and MySQL's column holds 65,535 bytes.
LONGEST = 30_000
_KEY = "psajax:search"
_GENERATIONS_KEY = "lessons"  # the name of `Header.generations` in the stored JSON, which the format fixes


@dataclasses.dataclass(frozen=True)
class Header:
    """This says where the current snapshot is stored, and which generations have followed it."""

    slot: int  # 0 or 1; the slots alternate, so that the previous snapshot stays valid until this one is complete
    parts: int
    size: int
    sha256: str
    generations: list[Any]

    def text(self) -> str:
        """Return the header as the JSON that is stored."""
        fields = {"version": FORMAT_VERSION} | vars(self)
        fields[_GENERATIONS_KEY] = fields.pop("generations")
        return json.dumps(fields, separators=(",", ":"))


@dataclasses.dataclass(frozen=True)
class Stored:
    """This holds all of a study's system attributes, as they were at one moment."""

    attributes: Mapping[str, Any]

    @property
    def text(self) -> str | None:
        """The text of the header, or None if no search has been stored."""
        return self.attributes.get(_KEY)

    def header(self) -> Header | None:
        """Return the header, or None for format version 1, which stored only a snapshot."""
        fields = json.loads(self.text or "{}")
        if (version := fields.pop("version")) > FORMAT_VERSION:
            raise CheckpointError(
                f"the study's search has format version {version}, newer than this psajax reads; upgrade psajax"
            )
        return None if version == 1 else Header(generations=fields.pop(_GENERATIONS_KEY), **fields)

    def snapshot(self) -> str | None:
        """Return the text of the snapshot, or None if its parts do not match the header's digest."""
        if (header := self.header()) is None:
            return self.text
        text = "".join(self.attributes.get(_part(header.slot, i), "") for i in range(header.parts))
        return text if _digest(text) == header.sha256 else None


def _part(slot: int, number: int) -> str:
    return f"{_KEY}:{slot}:{number}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class Store:
    """This reads and writes the system attributes of one study."""

    def __init__(self, study: Study) -> None:
        self._storage, self._study_id = study._storage, study._study_id

    def read(self) -> Stored:
        return Stored(dict(self._storage.get_study_system_attrs(self._study_id)))

    def write_header(self, header: Header) -> None:
        self._write(_KEY, header.text())

    def write_parts(self, snapshot: str, slot: int) -> Header:
        """Write a snapshot into `slot` and return its header. Readers ignore the parts until that header is written."""
        starts = range(0, len(snapshot), LONGEST)
        for number, start in enumerate(starts):
            self._write(_part(slot, number), snapshot[start : start + LONGEST])
        return Header(slot, len(starts), len(snapshot), _digest(snapshot), [])

    def empty(self, header: Header) -> None:
        """Blank the parts of an old snapshot, since an attribute cannot be deleted and every trial reads them all."""
        for number in range(header.parts):
            self._write(_part(header.slot, number), "")

    def _write(self, key: str, text: str) -> None:
        self._storage.set_study_system_attr(self._study_id, key, text)
