"""One process's search of one study, kept in step with the others' through the storage."""

import contextlib
import dataclasses
import warnings

from optuna.study import Study

from psajax.optuna.ledger import Ledger
from psajax.optuna.search import Lesson, Search
from psajax.optuna.spaces import Space
from psajax.optuna.store import LONGEST, Header, Store, Stored
from psajax.solve.results.archive import CheckpointError

_FEWEST_BETWEEN_SNAPSHOTS = 100  # trials
_SNAPSHOT_BYTES_PER_TRIAL = 400


class SharedSearch:
    def __init__(self, study: Study, seed: int) -> None:
        self.ledger, self._store, self._seed = Ledger(study), Store(study), seed
        self._search: Search | None = None
        self._seen: str | None = None  # the stored text that `_search` has caught up with
        self._stored: Header | None = None  # that text's
        self._own: Header | None = None  # a stored snapshot and the lessons that lead from it to `_search`, if any do
        self._has_warned = False

    def caught_up(self, space: Space, number: int) -> Search:
        """With all that has been stored and all trials that have finished, for the trial `number`."""
        ledger, stored = self.ledger, self._store.read()
        # It is put back at the end, so that an exception leaves no half-taught search.
        search, self._search = self._search, None
        if stored.text is not None and (search is None or stored.text != self._seen):
            search = self._adopted(search, stored, space)
        self._seen = stored.text
        lessons = search.learn(ledger) if search is not None and search.fits(space, ledger) else []
        is_new = search is None or not search.fits(space, ledger)
        if search is None or is_new:
            search, self._own = Search.begun(space, ledger, self._seed, number), None
            if self._store.read().text != self._seen:  # another process has just begun one, and tries the same start
                self._search = search
                return self.caught_up(space, number)
        if self._own is not None:
            self._own = dataclasses.replace(self._own, lessons=self._own.lessons + lessons)
        if lessons or is_new:
            self._save(search)
        self._search = search
        return search

    def _adopted(self, search: Search | None, stored: Stored, space: Space) -> Search | None:
        """The stored search. If that is damaged or of another space, `search` stands."""
        own, self._own, self._stored = self._own, None, None
        try:
            self._stored = header = stored.header()
        except CheckpointError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError):
            return search
        known = 0
        if search is not None and header is not None and own is not None and _leads_to(own, header):
            known = len(own.lessons)
        elif (snapshot := stored.snapshot()) is None or (found := Search.read(snapshot, space)) is None:
            return search
        else:
            search = found
        if header is not None and all(search.repeat(Lesson(*each), self.ledger) for each in header.lessons[known:]):
            self._own = dataclasses.replace(header, lessons=[Lesson(*each) for each in header.lessons])
        return search

    def _save(self, search: Search) -> None:
        """A failure must not end a study: the next lesson tries again."""
        try:
            self._write(search)
        except Exception as error:  # each storage has errors of its own
            if not self._has_warned:
                self._has_warned = True
                with contextlib.suppress(Warning):  # a filter may raise it
                    warnings.warn(f"psajax could not save its search, and goes on: {error!s:.300}", stacklevel=2)

    def _write(self, search: Search) -> None:
        if self._store.read().text != self._seen:
            return  # another process was quicker, and its search stands from the next trial on
        header, before = self._own, self._stored
        if header is None or _snapshot_is_due(header):
            header = self._store.write_parts(search.text(), 0 if before is None else 1 - before.slot)
        self._store.write_header(header)
        self._own, self._stored, self._seen = header, header, header.text()
        if before is not None and before.slot != header.slot:
            with contextlib.suppress(Exception):  # it only spares reading
                self._store.empty(before)


def _leads_to(own: Header, stored: Header) -> bool:
    return own.text() == dataclasses.replace(stored, lessons=stored.lessons[: len(own.lessons)]).text()


def _snapshot_is_due(header: Header) -> bool:
    trials = sum(len(lesson.trials) for lesson in header.lessons)
    enough = max(_FEWEST_BETWEEN_SNAPSHOTS, header.size // _SNAPSHOT_BYTES_PER_TRIAL)
    return trials >= enough or len(header.text()) > LONGEST
