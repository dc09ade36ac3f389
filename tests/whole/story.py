"""A random sequence of commands and misfortunes, with what each must and must not do."""

import random
import shutil
from contextlib import ExitStack, suppress

import sirf_core
from sirf_core.errors import Damaged, Full, NotFound, Offline, Refused, SirfError
from tests.backends.ltfs.images import plain
from tests.boxes import content, replace, write
from tests.core.container.faults import MOMENTS, Crash, FaultyStore
from tests.misfortune import YEAR, clock_off_by, nearly_full, unreadable
from tests.tending import tend_pair
from tests.whole.world import Version, World

NAMES = ["a", "b", "c"]
PARTS = ["bag/x", "bag/y", "bag/z"]
MOVING = ["dir/p", "dir/q", "dir/r"]
STEPS = 40
STEPS_BY_WEIGHT = {
    28: "copy",
    16: "add rm rearrange",
    14: "rot",
    10: "gc verify recover",
    8: "protect read repair",
    6: "add_bag add_again reinstate tend",
    5: "spoil_index",
    4: "update_catalog add_twin lose bad_sector spoil_catalog spoil_record write_off",
    1: "finalize spoil_magic",
}
WEIGHTS = {name: weight for weight, names in STEPS_BY_WEIGHT.items() for name in names.split()}


class Story:
    """Each method named in ``weights`` is one step, on one copy."""

    weights = WEIGHTS

    def __init__(self, root, seed):
        self.chance, self.told = random.Random(seed), []
        self.world = World(root, self.kinds())
        self.bags, self.folder, self.intact_before_forgetting = {}, {}, {}

    def kinds(self):
        return self.chance.choices(["folder", "tape"], [5, 1], k=self.chance.choice([2, 3]))

    def run(self):
        world, chance = self.world, self.chance
        first = world.copies[0]
        with unreadable(world.bad_sectors):
            sirf_core.init(first.box)
            self.step("add_bag", first, calm=True)
            self.step("add", first, calm=True)
            for copy in world.copies[1:]:
                sirf_core.copy(first.box, copy.box, pack=chance.random() < 0.5)
                copy.wanted = set(first.wanted)
            for copy in world.copies:
                sirf_core.track(copy.box)
                world.look(copy)
            for _ in range(STEPS):
                copy = chance.choice(world.copies)
                (name,) = chance.choices([*self.weights], [*self.weights.values()])
                if copy.bad_catalog and chance.random() < 0.5:
                    name = "recover"
                self.step(name, copy)

    def step(self, name, copy, *, calm=False):
        world = self.world
        self.told.append(f"\n{name} {copy.path.name}")
        had, self.calm = world.somewhere(copy), calm
        is_misfortune = getattr(self, name)(copy) == "misfortune"
        world.look(copy)
        world.check_nothing_is_lost(copy, set() if is_misfortune else had)
        world.check_the_index_changes_no_answer(copy)
        if not calm:
            world.check_damage_stays_known(copy)
            world.check_latest(copy)
            world.check_there_is_a_way_out(copy)

    def do(self, copy, command, *args, before=(), **options):
        """Run a command, perhaps with a wrong clock, a full disk or a crash.

        Return its result, or None if it was refused or cut short.
        """
        chance, location, self.was_hindered = self.chance, copy.box, False
        luck = 1 if self.calm else chance.random()
        self.told.append(f" {command.__name__} {args!s:.100} {options}")
        with ExitStack() as stack:
            if luck < 0.15:
                stack.enter_context(clock_off_by(skew := chance.choice([-YEAR, YEAR])))
                self.told.append(f" clock{skew:+}")
            elif luck < 0.23 and not copy.is_tape:
                stack.enter_context(nearly_full(copy.path, free := chance.randrange(30_000)))
                self.told.append(f" free={free}")
                self.was_hindered = True
            elif luck < 0.31 and not copy.is_tape:
                point = chance.randrange(1, 40), chance.choice(MOMENTS)
                location = stack.enter_context(FaultyStore(copy.box, *point))
                self.told.append(f" crash={point}")
                self.was_hindered = True
            if command in (sirf_core.add, sirf_core.copy, sirf_core.verify, sirf_core.repair):
                options["jobs"] = 1
            try:
                result = command(*before, location, *args, **options)
            except (Refused, NotFound, Damaged, Full, Offline, Crash) as error:
                self.told.append(f" -> {error!r:.150}")
                return None
        self.told.append(f" -> {[(f.name, f.status) for f in result.findings]}")
        return result

    def fresh(self):
        # Some are large enough that removing them makes room on a full disk.
        return self.chance.randbytes(16) + bytes(self.chance.choice([0, 0, 0, 30_000]))

    def pick(self, copy, test=lambda entry: entry.has_bytes):
        entries = [entry for entry in copy.entries.values() if test(entry)]
        return self.chance.choice(entries) if entries else None

    def note_reports(self, copy, result):
        for finding in result.findings if result else ():
            if finding.status in ("damaged", "missing") and finding.version_id in copy.live():
                copy.reported.add(finding.version_id)

    def take_in(self, copy, files, paths, **options):
        world, folder = self.world, self.world.root / "in"
        shutil.rmtree(folder, ignore_errors=True)
        write(folder, files)
        before = copy.entries
        pack = self.chance.random() < 0.5
        options["defer_catalog"] = self.chance.random() < 0.3
        if not options.get("composite") and self.chance.random() < 0.15:
            result = self.do(copy, commit_to_open_container, files)
        elif paths == ["bag"] and self.chance.random() < 0.3:
            parts = {name.removeprefix("bag/"): data for name, data in files.items()}
            tape = f"ltfs-image:{plain(folder / 'tape', parts)}"
            result = self.do(copy, sirf_core.add, tape, name="bag", pack=pack, **options)
        else:
            result = self.do(copy, sirf_core.add, [folder / p for p in paths], pack=pack, **options)
        world.look(copy)
        for key, entry in copy.entries.items():
            if key not in before and key not in world.versions:
                last = max([e.version for e in before.values() if e.name == entry.name], default=0)
                rank = last + 1, entry.created, key
                world.versions[key] = Version(entry.name, files[entry.name], rank)
                copy.wanted.add(key)
        if result and result.exit_code == 0:
            for name, data in files.items():
                key = [k for k, entry in copy.live().items() if entry.name == name][-1]
                assert self.world.versions.get(key, Version(name, data, ())).data == data
                assert world.is_intact(copy, key) or key not in copy.reported, "not mended"

    def add(self, copy):
        names = self.chance.sample(NAMES, self.chance.randint(1, 3))
        self.take_in(copy, {name: self.fresh() for name in names}, names)

    def add_bag(self, copy):
        changed = self.chance.choice(PARTS)
        self.bags = {n: self.bags[n] if self.bags and n != changed else self.fresh() for n in PARTS}
        self.take_in(copy, self.bags, ["bag"], composite=True)

    def rearrange(self, copy):
        """Rename a file in a folder, swap two, or put one over another."""
        if len(self.folder) < 2:
            self.folder |= {name: self.fresh() for name in self.chance.sample(MOVING, 2)}
        for _ in range(2):
            self.take_in(copy, self.folder, ["dir"])
            old = self.chance.choice(sorted(self.folder))
            new = self.chance.choice([name for name in MOVING if name != old])
            there, self.folder[new] = self.folder.get(new), self.folder.pop(old)
            if there and self.chance.random() < 0.7:
                self.folder[old] = there

    def add_twin(self, copy):
        """The same bytes under another name, as after a rename."""
        if entry := self.pick(copy, self.world.is_true):
            name = self.chance.choice(NAMES)
            self.take_in(copy, {name: self.world.versions[entry.version_id].data}, [name])

    def add_again(self, copy):
        entry = self.pick(copy, lambda entry: entry.version_id in copy.reported)
        if entry and entry.name in NAMES and self.world.is_true(entry):
            self.take_in(
                copy, {entry.name: self.world.versions[entry.version_id].data}, [entry.name]
            )

    def other(self, copy):
        return self.chance.choice([other for other in self.world.copies if other is not copy])

    def copy(self, copy):
        world, source, before = self.world, self.other(copy), copy.entries
        options = {"pack": self.chance.random() < 0.4, "removals": self.chance.random() < 0.5}
        self.told.append(f" from {source.path.name}")
        result = self.do(copy, sirf_core.copy, before=[source.box], merge=True, **options)
        world.look(copy)
        is_whole = result and not self.was_hindered
        for key, theirs in source.entries.items():
            mine = copy.entries.get(key)
            if is_whole and mine and mine.has_bytes and not source.has_forgotten:
                copy.guards.setdefault(key, set()).update(source.guards.get(key, ()))
            if theirs.removed and mine and mine.removed and key in copy.wanted:
                assert options["removals"], "removed unasked"
                assert not copy.is_guarded(key), "removed though protected"
                self.check_no_successor_is_left_behind(copy, source, key)
                copy.wanted.remove(key)
            if mine and mine.has_bytes and world.is_true(mine):
                copy.wanted.add(key)
            is_offered = (
                world.is_intact(source, key) and world.is_true(theirs) and not theirs.is_lost
            )
            is_needed = key not in before or (key in copy.reported and world.is_true(mine))
            if is_whole and is_offered and is_needed:
                # A new name shares the bytes that are there, and those are not read again.
                is_shared = key not in before and mine and mine.moved_from and mine.stored_as
                assert world.is_intact(copy, key) or is_shared, "a good file was not copied"
        for finding in result.findings if result else ():
            if "was not copied" in finding.detail and finding.status in ("damaged", "missing"):
                source.reported.add(finding.version_id)
        world.check_damage_stays_known(source)

    def check_no_successor_is_left_behind(self, copy, source, key):
        world, data = self.world, self.world.versions[key].data
        for other in source.live().keys() - copy.entries.keys():
            if other in world.versions:
                assert world.versions[other].data != data, "the renamed file's last bytes went"

    def tend(self, copy):
        world, source = self.world, self.other(copy)
        had, live = world.somewhere(source), [set(one.live()) for one in (source, copy)]
        budget = self.chance.choice(["100%", "1B"])
        self.told.append(f" from {source.path.name}")
        result = self.do(copy, tend_pair, before=[world.root, source.box], budget=budget)
        for one, before in zip((source, copy), live, strict=True):
            world.look(one)
            assert before <= one.live().keys(), "tend removed something"
            one.wanted |= {k for k, e in one.live().items() if k not in before and world.is_true(e)}
        world.check_nothing_is_lost(source, had)
        world.check_damage_stays_known(source)
        if result and not result.findings and budget == "100%":
            for one in (source, copy):
                kept = (key for key, entry in one.live().items() if not entry.is_lost)
                assert all(world.is_intact(one, key) for key in kept), "tend hid damage"
            offered = {key for key, entry in source.live().items() if not entry.is_lost}
            assert offered <= copy.entries.keys(), "tend left a file out, and said nothing"

    def rm(self, copy):
        world, name = self.world, self.chance.choice([*NAMES, *MOVING, "bag", "bag", "bag/x"])
        version = self.chance.choice([None, 1, 2])
        options = {"version": version, "break_composites": self.chance.random() < 0.3}
        is_sound = not (copy.bad_catalog or copy.bad_record)
        lacking = set(world.lacking_parts(copy, "bag")) if is_sound else set()
        before = copy.live()
        self.do(copy, sirf_core.rm, name, "a test", **options)
        world.look(copy)
        for key, entry in before.items():
            is_asked = f"{entry.name}/".startswith(f"{name}/") and (
                version in (None, entry.version) or name == "bag"
            )
            if key not in copy.live():
                assert is_asked and not copy.is_guarded(key), "removed unasked"
                copy.wanted.discard(key)
            elif is_asked and self.was_hindered and not world.is_intact(copy, key):
                copy.wanted.discard(key)  # on a full disk the bytes may go first
        if is_sound:
            assert set(world.lacking_parts(copy, "bag")) <= lacking, "a composite was gutted"

    def reinstate(self, copy):
        world, source = self.world, self.other(copy)
        if entry := self.pick(copy, lambda entry: entry.removed and world.is_true(entry)):
            key = entry.version_id
            result = self.do(copy, sirf_core.reinstate, key, source.box)
            world.look(copy)
            if key in copy.live():
                copy.wanted.add(key)
            if result and not self.was_hindered and world.is_intact(source, key):
                assert world.is_intact(copy, key) or not world.is_true(source.entries[key])

    def protect(self, copy):
        if not (entry := self.pick(copy)):
            return
        key, guards = entry.version_id, copy.guards.setdefault(entry.version_id, set())
        if self.chance.random() < 0.2:
            if self.do(copy, sirf_core.retain, key, "forever"):
                guards.add("forever")
        elif entry.active_holds:
            self.note_release(copy, entry)
            self.do(copy, sirf_core.release, key, "case")
        elif self.do(copy, sirf_core.hold, key, "case"):
            self.world.look(copy)
            (placed,) = (hold.placed for hold in copy.entries[key].holds if not hold.released)
            guards.add(placed)

    def note_release(self, copy, entry):
        """It is of the file under all its names."""
        for key, other in copy.entries.items():
            if (other.logical_id, other.digests) == (entry.logical_id, entry.digests):
                self.world.released.update((key, hold.placed) for hold in other.holds)

    def finalize(self, copy):
        self.calm = True
        copy.is_finalized |= bool(self.do(copy, sirf_core.finalize))

    def gc(self, copy):
        self.do(copy, sirf_core.gc, delete=True, grace="0")

    def verify(self, copy):
        budget, record = self.chance.choice([None, "1", "50%"]), self.chance.choice([None, False])
        result = self.do(copy, sirf_core.verify, budget=budget, record=record)
        self.note_reports(copy, result)
        if result and not budget:
            kept = {key for key, entry in copy.live().items() if not entry.is_lost}
            hurt = {key for key in kept if not self.world.is_intact(copy, key)}
            self.check_verdict(copy, result, hurt)

    def check_verdict(self, copy, result, hurt):
        assert {f.version_id for f in result.findings} & copy.live().keys() == hurt

    def read(self, copy):
        if entry := self.pick(copy):
            try:
                content(copy.box, entry.version_id)
            except Offline:
                pass
            except SirfError:
                if not self.world.is_intact(copy, entry.version_id):
                    copy.reported.add(entry.version_id)

    def repair(self, copy):
        world, source = self.world, self.other(copy)
        result = self.do(copy, sirf_core.repair, source.box)
        world.look(copy)
        self.note_reports(copy, result)
        for key, entry in copy.live().items() if result and not self.was_hindered else ():
            if world.is_intact(source, key) and source.entries[key].digests == entry.digests:
                assert world.is_intact(copy, key) or copy.has_forgotten, "not repaired"

    def recover(self, copy, names=()):
        world, had = self.world, self.world.somewhere(copy)
        write_off = bool(names) or self.chance.random() < 0.5
        before = dict(copy.stored)
        self.do(copy, sirf_core.recover, names, dry_run=True, write_off=write_off)
        world.look(copy)
        assert copy.stored == before, "a dry run wrote"
        result = self.do(copy, sirf_core.recover, names, write_off=write_off)
        world.look(copy)
        if not result:
            return
        copy.bad_catalog = False
        with suppress(SirfError):
            sirf_core.track(copy.box, accept=True)
        if copy.has_forgotten:
            live = {entry.digests.get("sha256") for entry in copy.live().values()}
            for key in had & self.intact_before_forgetting.get(copy.path, set()):
                assert world.digest(key) in live, "recovery left good bytes for gc"
            self.begin_afresh(copy)
        if write_off:
            copy.bad_record = False

    def begin_afresh(self, copy):
        copy.wanted = {k for k, e in copy.live().items() if self.world.is_true(e)}
        copy.guards = {}
        copy.has_forgotten = copy.is_finalized = False

    def write_off(self, copy):
        if entry := self.pick(copy, lambda entry: entry.version_id in copy.reported):
            self.recover(copy, [entry.version_id])

    def spoil(self, copy, key, data):
        self.told.append(f" {key:.20} {'gone' if data is None else 'changed'}")
        if copy.is_tape:
            replace(copy.box, key, data)
        elif data is None:
            (copy.path / key).unlink()
        else:
            (copy.path / key).write_bytes(data)
        return "misfortune"

    def flipped(self, data, start=0, length=None):
        data = bytearray(data)
        data[start + self.chance.randrange(length or len(data))] ^= 1 << self.chance.randrange(8)
        return bytes(data)

    def rot(self, copy):
        if entry := self.pick(copy, lambda entry: self.world.is_intact(copy, entry.version_id)):
            data = self.flipped(copy.stored[entry.key], entry.offset or 0, min(entry.size, 10))
            return self.spoil(copy, entry.key, data)
        return None

    def lose(self, copy):
        keys = sorted(key for key in copy.stored if not key.startswith(("log/", "cat", "mag", ".")))
        return self.spoil(copy, self.chance.choice(keys), None) if keys else None

    def bad_sector(self, copy):
        if not copy.is_tape and (entry := self.pick(copy)):
            self.told.append(f" {entry.name} v{entry.version}")
            self.world.bad_sectors.add(str(copy.path / entry.key))
        return "misfortune"

    def spoil_catalog(self, copy):
        key, other = ("catalog.xml" if copy.is_tape else "catalog.json"), self.other(copy)
        if key not in copy.stored:
            return None
        data = copy.stored[key]
        kinds = [None, data[:-500], self.flipped(data), other.stored.get(key)]
        copy.bad_catalog = True
        self.note_forgetting(copy)
        return self.spoil(copy, key, self.chance.choice(kinds))

    def spoil_record(self, copy):
        if not (keys := sorted(key for key in copy.stored if key.startswith("log/"))[1:]):
            return None
        key, copy.bad_record = self.chance.choice(keys), True
        if key.encode() not in b"".join(v for k, v in copy.stored.items() if k.startswith("cat")):
            copy.bad_catalog = True  # it lags, after a crash
        self.note_forgetting(copy)
        return self.spoil(copy, key, self.chance.choice([None, self.flipped(copy.stored[key])]))

    def note_forgetting(self, copy):
        if copy.bad_catalog and copy.bad_record and not copy.has_forgotten:
            copy.has_forgotten = True
            intact = {key for key in copy.wanted if self.world.is_intact(copy, key)}
            self.intact_before_forgetting[copy.path] = intact

    def update_catalog(self, copy):
        self.do(copy, sirf_core.update_catalog)

    def spoil_index(self, copy):
        """Delete or damage a file of some index, or put another index's in its place."""
        files = sorted(self.world.home.glob("cache/*/*"))
        if files:
            path = self.chance.choice(files)
            other = self.chance.choice([file for file in files if file.name == path.name])
            data = self.chance.choice([None, other.read_bytes(), self.flipped(path.read_bytes())])
            path.unlink() if data is None else path.write_bytes(data)

    def spoil_magic(self, copy):
        return self.spoil(copy, "magic.json", self.flipped(copy.stored["magic.json"], 0, 200))


def commit_to_open_container(location, files):
    with sirf_core.keep_open(location) as kept, kept.commit() as commit:
        for name, data in files.items():
            commit.add(name, data)
    return sirf_core.Result()
