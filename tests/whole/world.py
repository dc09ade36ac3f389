"""Two or three copies, a finding aid, and what must be true of them whatever is done.

The model does not foretell each command's outcome. It knows every version's bytes, which
versions each copy must keep, what protects them and what damage has been reported, and it reads
the stores past the product to see what is really there.
"""

import hashlib
import os
import shutil
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import sirf_core
from sirf_core.errors import CatalogError, SirfError
from tests.boxes import content, snapshot
from tests.cloud import CloudStore


@dataclass
class Version:
    name: str
    data: bytes
    rank: tuple
    """The number it was given, and what settles a tie."""


@dataclass
class Copy:
    path: Path
    kind: str
    wanted: set = field(default_factory=set)
    """Versions that no command was entitled to remove."""
    guards: dict = field(default_factory=dict)
    """By version, the holds and retentions that this copy has been given."""
    reported: set = field(default_factory=set)
    """Versions that a command has called damaged or missing, and that are not mended."""
    is_finalized: bool = False
    bad_catalog: bool = False
    bad_record: bool = False
    has_forgotten: bool = False
    """It has been without its catalog and a record at once, so names and holds may be lost."""
    entries: dict = field(default_factory=dict)
    """What ``ls`` last gave."""
    stored: dict = field(default_factory=dict)

    @property
    def box(self):
        return {"folder": "", "tape": "ltfs-image:", "cloud": "cloud:"}[self.kind] + str(self.path)

    @property
    def is_tape(self):
        return self.kind == "tape"

    def is_guarded(self, key):
        return bool(self.entries[key].protection())

    def live(self):
        return {key: e for key, e in self.entries.items() if e.has_bytes}


class World:
    def __init__(self, root, kinds):
        self.root, self.home = root, root / "home"
        self.copies = [Copy(root / f"copy{n}", kind) for n, kind in enumerate(kinds)]
        self.versions = {}
        self.bad_sectors = set()
        self.released = set()

    def look(self, copy):
        entries = []
        with self.unnoticed(), suppress(CatalogError):
            entries.extend(sirf_core.ls(copy.box, versions=True, removed=True))
        copy.entries = {e.version_id: e for e in entries if e.kind == "file"}
        if copy.is_tape:
            copy.stored = snapshot(copy.box)
        else:
            paths = (p for p in copy.path.rglob("*") if p.is_file())
            readable = (p for p in paths if str(p) not in self.bad_sectors)
            copy.stored = {str(p.relative_to(copy.path)): p.read_bytes() for p in readable}

    @contextmanager
    def unnoticed(self, *, with_aid=True):
        """Keep what the model's own looking finds out of the finding aid."""
        home = self.root / "other home"
        shutil.rmtree(home, ignore_errors=True)
        if with_aid and self.home.exists():
            shutil.copytree(self.home, home)
        with (
            mock.patch.dict(os.environ, SIRF_HOME=str(home)),
            mock.patch.object(CloudStore, "is_kind", True),
        ):
            yield

    def digest(self, key):
        return hashlib.sha256(self.versions[key].data).hexdigest()

    def is_true(self, entry):
        """Recovery from bytes alone can make an entry that no ``add`` made."""
        key = entry.version_id
        return key in self.versions and entry.digests.get("sha256") == self.digest(key)

    def is_intact(self, copy, key):
        """Its bytes are where its entry says."""
        entry = copy.entries.get(key)
        if not entry or not entry.has_bytes or entry.key not in copy.stored:
            return False
        data = copy.stored[entry.key]
        data = data if entry.offset is None else data[entry.offset :][: entry.size]
        return hashlib.sha256(data).hexdigest() == entry.digests.get("sha256")

    def somewhere(self, copy):
        """Return the versions whose good bytes are in any stored object of a copy."""
        everything = b"\0".join(copy.stored.values())
        return {key for key in copy.wanted if self.versions[key].data in everything}

    def check_nothing_is_lost(self, copy, had):
        """Invariant 11. ``had`` is ``somewhere`` before the command."""
        assert had & copy.wanted <= self.somewhere(copy), "the last good bytes were erased"
        if copy.has_forgotten or (copy.bad_catalog and copy.bad_record):
            return
        assert copy.wanted <= copy.live().keys(), "a version that nobody removed is gone"
        for key in copy.wanted:
            entry = copy.entries[key]
            shown = {hold.placed for hold in entry.holds if not hold.released}
            in_force = {
                guard for guard in copy.guards.get(key, ()) if (key, guard) not in self.released
            }
            assert in_force <= {*shown, entry.retain_until}, "a hold or retention was weakened"
        if copy.is_finalized:
            with self.unnoticed():
                assert sirf_core.info(copy.box).state in ("FINALIZED", "ERROR")

    def check_the_index_changes_no_answer(self, copy):
        def answers():
            info = sirf_core.info(copy.box)
            info.free_bytes = None
            return info, list(sirf_core.ls(copy.box, versions=True, removed=True, own=True))

        if (self.home / "cache").exists() and not (copy.bad_catalog or copy.bad_record):
            with self.unnoticed(), suppress(CatalogError):
                with_index = answers()
                with mock.patch.dict(os.environ, SIRF_CACHE_SIZE="0"):
                    assert with_index == answers(), "the index changed an answer"

    def check_damage_stays_known(self, copy):
        """Invariant 12."""
        live = copy.live()
        bad = {key for key, e in live.items() if not e.is_lost and not self.is_intact(copy, key)}
        copy.reported &= bad
        if not copy.reported:
            return
        with self.unnoticed():
            assert sirf_core.status().exit_code == 1, "status is green over known damage"
            result = sirf_core.verify(copy.box, budget="1", record=False)
        named = {finding.version_id for finding in result.findings}
        assert copy.reported <= named and result.exit_code == 1, "verify forgot known damage"

    def check_latest(self, copy):
        """One number is one version, and the latest does not depend on any clock."""
        by_name = {}
        for entry in copy.entries.values():
            by_name.setdefault(entry.name, []).append(entry)
        for name, entries in by_name.items():
            numbers = [entry.version for entry in entries]
            assert numbers == sorted(set(numbers)), "two versions share a number"
            if all(self.is_true(e) and e.revision >= 0 for e in entries):
                ranks = [self.versions[entry.version_id].rank for entry in entries]
                assert ranks == sorted(ranks), "the versions are out of order"
            newest = next((entry for entry in reversed(entries) if not entry.removed), None)
            if newest and self.is_true(newest) and self.is_intact(copy, newest.version_id):
                with self.unnoticed(), suppress(CatalogError):
                    assert content(copy.box, name) == self.versions[newest.version_id].data
        with self.unnoticed():
            sirf_core.info(copy.box)  # a command that died has told the aid nothing
            hits = list(sirf_core.find("*"))
        for hit in () if copy.bad_catalog or copy.has_forgotten else hits:
            here = [h for h in hit.copies if h.location == copy.box and h.condition is None]
            if here and hit.kind == "file":
                assert copy.entries[hit.version_id].version == hit.version, "find differs"

    def check_there_is_a_way_out(self, copy):
        """Invariant 15: what is intact can be restored now, and the manual's steps end well."""
        target, clone = self.root / "restored", Copy(self.root / "clone", copy.kind)
        for folder in (target, clone.path):
            shutil.rmtree(folder, ignore_errors=True)
        with self.unnoticed(with_aid=False):
            if sirf_core.verify(copy.box, record=False).exit_code == 0:
                return
            sirf_core.get(copy.box, to=target)
            latest = {entry.name: key for key, entry in copy.live().items()}
            for name, key in latest.items():
                if self.is_intact(copy, key):
                    assert (target / name).is_file(), "one bad object stopped another"
            shutil.copytree(copy.path, clone.path, ignore=self._bad)
            sirf_core.recover(clone.box)
            sirf_core.repair(clone.box, [other.box for other in self.copies if other is not copy])
            sirf_core.recover(clone.box, write_off=True)
            files = {entry.version_id for entry in sirf_core.ls(clone.box, versions=True)}
            found = sirf_core.verify(clone.box, record=False).findings
            if lost := [f.version_id for f in found if f.version_id in files]:
                sirf_core.recover(clone.box, lost, write_off=True)
                sirf_core.repair(clone.box)
            assert sirf_core.verify(clone.box).findings == [], "no command leads out"

    def _bad(self, folder, names):
        return [name for name in names if f"{folder}/{name}" in self.bad_sectors]

    def lacking_parts(self, copy, names):
        """Yield the parts that a composite lists and that have no live entry."""
        with self.unnoticed(), suppress(CatalogError):
            own = sirf_core.ls(copy.box, names, own=True)
            for manifest in [entry for entry in own if entry.role == "manifest"]:
                with suppress(SirfError):
                    target = self.root / "restored"
                    shutil.rmtree(target, ignore_errors=True)
                    got = sirf_core.get(
                        copy.box, manifest.name, version=manifest.version, to=target
                    )
                    yield from (
                        f.version_id for f in got.findings if f.version_id not in copy.live()
                    )
