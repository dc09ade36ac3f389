"""A story in which copies have parity, and are also mended from nothing else."""

import shutil
from contextlib import suppress

import sirf_core
from sirf_core.errors import CatalogError
from tests.protecting import covered_in, groups_in, stock_repair
from tests.whole.cloud_story import CloudStory
from tests.whole.encrypted_story import EncryptedStory, EncryptedWorld
from tests.whole.story import WEIGHTS, Story
from tests.whole.world import World

MORE_WEIGHTS = {"set_parity": 10, "repair_alone": 20, "spoil_parity": 8, "rm": 24}
MISFORTUNES = ("rot", "lose", "bad_sector", "spoil_parity", "spoil_replica")


class ParityWorld(World):
    def as_stored(self, copy):
        return copy.stored

    def somewhere(self, copy):
        """The parity of a single object may be its very bytes, and has a check of its own."""
        objects = (data for key, data in copy.stored.items() if not key.endswith(".par2"))
        everything = b"\0".join(objects)
        return {key for key in copy.wanted if self.versions[key].data in everything}

    def mendable(self, copy):
        """Return the versions that are not intact, and that Debian's par2 alone makes so."""
        live = (key for key, entry in copy.live().items() if self.is_true(entry))
        hurt = {key: copy.entries[key] for key in live if not self.is_intact(copy, key)}
        found, folder = set(), self.root / "stock"
        for parity, names in groups_in(copy.stored).items():
            if not any(entry.key in names for entry in hurt.values()):
                continue
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            for key in copy.stored.keys() & {parity, *names}:
                (folder / key).write_bytes(self.as_stored(copy)[key])
            if stock_repair(folder, parity):
                found |= {key for key, entry in hurt.items() if entry.key in names}
        return found


class ParityStory(Story):
    weights = WEIGHTS | MORE_WEIGHTS

    def __init__(self, root, seed):
        super().__init__(root, seed)
        self.world = self.with_parity(self.world)
        self.is_begun, self.last_result = False, None

    def with_parity(self, world):
        return ParityWorld(world.root, [copy.kind for copy in world.copies])

    def step(self, name, copy, *, calm=False):
        world = self.world
        if not (calm or self.is_begun):
            self.is_begun = True
            for each in world.copies[:2]:
                sirf_core.parity(each.box, "5%")
                world.look(each)
        self.could_be_mended, self.last_result = world.mendable(copy), None
        was_sound = self.is_sound(copy)
        super().step(name, copy, calm=calm)
        if name not in MISFORTUNES and was_sound and self.is_sound(copy):
            lacking = (self.could_be_mended & copy.wanted) - world.somewhere(copy)
            assert lacking <= world.mendable(copy), "the last way to mend a file was erased"

    def is_sound(self, copy):
        return not (copy.bad_catalog or copy.bad_record or copy.has_forgotten)

    def do(self, copy, command, *args, **options):
        self.last_result = super().do(copy, command, *args, **options)
        return self.last_result

    def went_well(self):
        return self.last_result and self.last_result.exit_code == 0 and not self.was_hindered

    def rm(self, copy):
        super().rm(copy)
        if self.went_well():
            in_use = {entry.key for entry in self.own(copy) if entry.has_bytes}
            assert covered_in(copy.stored) <= in_use, "parity can bring back what was removed"

    def own(self, copy):
        with self.world.unnoticed(), suppress(CatalogError):
            return list(sirf_core.ls(copy.box, versions=True, own=True))
        return []

    def add(self, copy):
        before = copy.live().keys()
        super().add(copy)
        if isinstance(self.last_result, sirf_core.AddResult):
            self.check_covered(copy, copy.live().keys() - before)

    def copy(self, copy):
        before = copy.live().keys()
        super().copy(copy)
        self.check_covered(copy, copy.live().keys() - before)

    def check_covered(self, copy, versions):
        with self.world.unnoticed():
            if not self.went_well() or not sirf_core.info(copy.box).parity:
                return
        own = self.own(copy)
        hurt = {e.key for e in own if e.condition} | {e.key for e in own if e.role == "parity"}
        # Parity that is spoilt shows no names, and nobody may know of that yet.
        listed = {e.key for e in own if e.role == "parity"} <= groups_in(copy.stored).keys()
        new = {copy.entries[key].key for key in versions if not copy.entries[key].moved_from}
        assert not listed or new - hurt <= covered_in(copy.stored), "a file was left without parity"

    def set_parity(self, copy):
        self.do(copy, sirf_core.parity, self.chance.choice(["5%", "30%", "100%", "none"]))
        self.world.look(copy)
        self.note_reports(copy, self.last_result)

    def repair_alone(self, copy):
        was_sound = self.is_sound(copy)
        result = self.do(copy, sirf_core.repair, self.world.root / "nowhere")
        self.world.look(copy)
        self.note_reports(copy, result)
        for key in self.could_be_mended if result and was_sound and not self.was_hindered else ():
            assert self.world.is_intact(copy, key), "stock par2 can mend what sirf did not"

    def spoil_parity(self, copy):
        if keys := sorted(groups_in(copy.stored)):
            key = self.chance.choice(keys)
            return self.spoil(copy, key, self.chance.choice([None, self.flipped(copy.stored[key])]))
        return None


class CloudParityStory(ParityStory, CloudStory):
    weights = CloudStory.weights | MORE_WEIGHTS


class EncryptedParityWorld(ParityWorld, EncryptedWorld):
    def as_stored(self, copy):
        return self.raw[copy.path]

    def clear(self, key, data):
        return data if key.endswith(".par2") else super().clear(key, data)


class EncryptedParityStory(ParityStory, EncryptedStory):
    def with_parity(self, world):
        return EncryptedParityWorld(world.root, [c.kind for c in world.copies], world.identity)
