"""A story on stores with replicas that differ, objects that go offline, and locks."""

import sirf_core
from sirf_core.store import open_store
from tests.cloud import CloudStore, Traits, changing
from tests.whole.story import WEIGHTS, Story

RESTORING = (sirf_core.get, sirf_core.verify, sirf_core.copy, sirf_core.repair, sirf_core.gc)


class CloudStory(Story):
    weights = WEIGHTS | {
        **dict.fromkeys(("spoil_replica", "repair", "lock"), 20),
        **dict.fromkeys(("freeze", "thaw", "get"), 10),
        **dict.fromkeys(("bad_sector", "spoil_index"), 0),
        **dict.fromkeys(("spoil_catalog", "spoil_record"), 1),
    }

    def __init__(self, root, seed):
        super().__init__(root, seed)
        self.locked = {copy.path: set() for copy in self.world.copies}
        """The versions that each copy was told to lock for good."""
        self.was_cut_off = self.is_cold = False

    def kinds(self):
        return ["cloud", *self.chance.choices(["cloud", "folder"], k=self.chance.choice([1, 2]))]

    def step(self, name, copy, *, calm=False):
        CloudStore.met.clear()
        self.was_cut_off = False
        super().step(name, copy, calm=calm)
        for each in self.world.copies:
            if any(path.startswith(f"{each.path}/") for path in CloudStore.met):
                self.check_bad_replicas_are_known(each)
        self.check_locks_stand(copy)

    def do(self, copy, command, *args, **options):
        CloudStore.restored.clear()
        is_asked = command in RESTORING and self.chance.random() < 0.5
        if is_asked:
            options |= {"restore": "bulk", "wait": True}
        here, anywhere = (
            any(Traits(each.path).cold for each in some) for some in ([copy], self.world.copies)
        )
        result = super().do(copy, command, *args, **options)
        self.was_cut_off |= self.was_hindered and result is None
        assert is_asked or not CloudStore.restored, "a restore was started unasked"
        self.is_cold = anywhere and not is_asked
        # Repair restores nothing just to check it, and so may not learn of damage.
        self.was_hindered |= self.is_cold or (here and command is sirf_core.repair)
        return result

    def check_verdict(self, copy, result, hurt):
        named = {f.version_id for f in result.findings} & copy.live().keys()
        assert hurt <= named, "verify passed over damage"
        if copy.kind == "cloud" and not self.is_cold:
            assert all(f.condition for f in result.findings if f.version_id in named)

    def check_bad_replicas_are_known(self, copy):
        """Invariant 12. A command may read past a member of a pack without hashing it."""
        if self.was_cut_off or copy.bad_catalog:
            return
        self.world.look(copy)
        for entry in copy.live().values():
            is_met = str(copy.path / entry.key) in CloudStore.met and entry.offset is None
            if is_met and entry.key in Traits(copy.path).flaws:
                assert entry.condition, "a bad replica was met and forgotten"

    def check_locks_stand(self, copy):
        """Invariant 11: wherever a locked file is moved, it is locked there too."""
        with open_store(copy.box) as store:
            for key in self.locked[copy.path] & copy.live().keys():
                assert store.protection(copy.entries[key].key).until, "a lock was lost"

    def spoil_replica(self, copy):
        entry = self.pick(copy, lambda entry: self.world.is_intact(copy, entry.version_id))
        if entry and copy.kind == "cloud":
            self.told.append(f" {entry.name} v{entry.version}")
            with changing(copy.path) as traits:
                traits.flaws[entry.key] = (entry.offset or 0) + 5

    def freeze(self, copy):
        """Do what a lifecycle rule does to files and packs, leftovers among them."""
        if copy.kind == "cloud":
            files = {*self.world.versions, *(entry.key for entry in copy.entries.values())}
            keys = [key for key in sorted(copy.stored) if key in files or key.startswith("pack-")]
            with changing(copy.path) as traits:
                traits.cold = [key for key in keys if self.chance.random() < 0.6]

    def thaw(self, copy):
        if copy.kind == "cloud":
            with changing(copy.path) as traits:
                traits.cold = []

    def get(self, copy):
        target = self.world.root / f"got-{len(self.told)}"
        result = self.do(copy, sirf_core.get, to=target)
        latest = {entry.name: key for key, entry in copy.live().items()}
        for name, key in latest.items() if result and not self.was_hindered else ():
            if self.world.is_intact(copy, key) and key in self.world.versions:
                assert (target / name).read_bytes() == self.world.versions[key].data
        self.note_reports(copy, result)

    def lock(self, copy):
        if copy.kind != "cloud" or not (entry := self.pick(copy)):
            return
        key = entry.version_id
        if self.chance.random() < 0.4:
            result = self.do(copy, sirf_core.retain, key, "forever", lock=True)
            if result and not result.findings:
                self.locked[copy.path].add(key)
        elif entry.active_holds:
            self.note_release(copy, entry)
            self.do(copy, sirf_core.release, key, "case", lock=True)
        else:
            self.do(copy, sirf_core.hold, key, "case", lock=True)

    def repair(self, copy):
        self.world.look(copy)
        known = {key for key, entry in copy.live().items() if entry.condition == "damaged"}
        super().repair(copy)
        flaws = Traits(copy.path).flaws
        for key in known if not self.was_hindered and not copy.bad_catalog else ():
            entry = copy.entries[key]
            if self.world.is_intact(copy, key) and not entry.condition:
                assert flaws.get(entry.key) != (entry.offset or 0) + 5, "a bad replica is left"

    def recover(self, copy, names=()):
        before = copy.entries
        super().recover(copy, names)
        # It may find a file's bytes in some other object, which nobody has locked.
        self.locked[copy.path] &= {
            key for key, entry in copy.entries.items() if entry.key == before.get(key, entry).key
        }

    def spoil(self, copy, key, data):
        if data is None and copy.kind == "cloud":  # and its lock goes with it
            self.locked[copy.path] -= {k for k, entry in copy.entries.items() if entry.key == key}
            with changing(copy.path) as traits:
                traits.forget(key)
        return super().spoil(copy, key, data)
