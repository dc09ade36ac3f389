"""The stamps of a container that is kept open, arranged so that no question lists them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from sirf_core.container.contents import Contents
from sirf_core.intake.kept.scratch_db import ScratchDb, as_key
from sirf_core.model.entry import Entry
from sirf_core.model.stamps import summary_of

SCHEMA = """
CREATE TABLE stamps (number INTEGER PRIMARY KEY, kind TEXT, stem BLOB, first BLOB, last BLOB,
    is_damaged INTEGER);
CREATE INDEX by_kind ON stamps (kind);
CREATE INDEX by_stem ON stamps (stem);
CREATE INDEX damaged ON stamps (is_damaged)
"""


class KeptStamps:
    """A ``StampIndex`` that follows the entries as they are written.

    A stamp is filed under its stem, which is what the first and the last UUID of its range start
    with. Every UUID in the range starts so too, so a search asks only for the starts of one UUID.
    Under one stem there is room for no more than 15 ranges that do not overlap.
    """

    def __init__(self, db: ScratchDb, contents: Contents, settle: Callable[[], None]) -> None:
        """After ``settle``, all the entries of ``contents`` are in ``db`` and have been noted."""
        self._db, self._contents, self._settle = db, contents, settle

    def note(self, numbered: Sequence[tuple[int, Entry]]) -> None:
        rows = [(n, *_filed(e), bool(e.damage)) for n, e in numbered if e.role == "evidence"]
        self._db.insert("OR REPLACE INTO stamps", rows)

    def is_empty(self) -> bool:
        self._settle()
        return not self._db.run("SELECT 1 FROM stamps LIMIT 1")

    def named(self, version_id: str) -> Entry | None:
        return next(iter(self._entries([version_id])), None)

    def starts(self, around: str | None = None) -> list[Entry]:
        if around is None:
            return self._entries(self._where("kind != 'renewal'"))
        key = as_key(around)
        stems = [key[:length] for length in range(len(key) + 1)]
        test = f"stem IN ({','.join('?' * len(stems))}) AND ? BETWEEN first AND last"
        return self._entries([*self._where("kind = 'unknown'"), *self._where(test, *stems, key)])

    def renewals(self) -> list[Entry]:
        return self._entries(self._where("kind IN ('unknown', 'renewal')"))

    def damaged(self) -> list[Entry]:
        later = (*self._contents.checks.failed, *self._contents.sightings)
        return [e for e in self._entries([*self._where("is_damaged = 1"), *later]) if e.damage]

    def _where(self, test: str, *values: bytes) -> list[str]:
        self._settle()
        rows = self._db.run(
            f"SELECT id FROM stamps CROSS JOIN entries USING (number) WHERE {test}", *values
        )
        return [key.decode(errors="surrogatepass") for (key,) in rows]

    def _entries(self, version_ids: Iterable[str]) -> list[Entry]:
        return [e for e in self._contents.named(set(version_ids)) if e.role == "evidence"]


def _filed(entry: Entry) -> tuple[str, bytes | None, bytes, bytes]:
    summary = summary_of(entry)
    if summary is None or summary.kind == "renewal":
        return "renewal" if summary else "unknown", None, b"", b""
    first, last = as_key(summary.first), as_key(summary.last)
    stem = bytes(a for a, _ in takewhile(lambda p: p[0] == p[1], zip(first, last, strict=False)))
    return "start", stem if last else None, first, last
