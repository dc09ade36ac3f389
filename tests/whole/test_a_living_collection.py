"""A source changes at random, and every past state of it comes back from every copy."""

import os
import random
import shutil

import pytest

import sirf_core
from sirf_core.model import times
from tests.boxes import snapshot
from tests.sharing import has_its_turn
from tests.support import tree

NAMES = ["a", "b", "c", "d"]


class Source:
    def __init__(self, root, chance):
        self.root, self.chance, self.contents = root, chance, set()
        root.mkdir()

    def any(self, test=lambda path: True):
        found = sorted(path for path in self.root.rglob("*") if test(path))
        return self.chance.choice(found) if found else None

    def file(self):
        return self.any(lambda path: path.is_file() and not path.is_symlink())

    def free(self):
        folders = [self.root, *sorted(p for p in self.root.rglob("*") if is_folder(p))]
        paths = (folder / name for folder in folders for name in NAMES)
        spare = self.root / self.chance.randbytes(4).hex()
        return self.chance.choice([path for path in paths if not os.path.lexists(path)] or [spare])

    def create(self, path=None):
        data = b"<%s>" % self.chance.randbytes(8).hex().encode()
        self.contents.add(data)
        (path or self.free()).write_bytes(data)

    def edit(self):
        self.create(self.file())

    def make_folder(self):
        (path := self.free()).mkdir()
        self.create(path / "a")

    def link(self):
        self.free().symlink_to(self.chance.choice(["nowhere", "elsewhere"]))

    def delete(self):
        if path := self.any():
            shutil.rmtree(path) if is_folder(path) else path.unlink()

    def rename(self):
        if (old := self.any()) and not (new := self.free()).is_relative_to(old):
            old.rename(new)

    def swap(self):
        if (one := self.file()) and (other := self.file()) != one:
            aside = one.rename(self.root / "aside")
            other.rename(one)
            aside.rename(other)

    def file_to_folder(self):
        if path := self.file():
            aside = path.rename(self.root / "aside")
            path.mkdir()
            aside.rename(path / "a")

    def folder_to_file(self):
        if path := self.any(is_folder):
            shutil.rmtree(path)
            self.create(path)

    def touch(self):
        if path := self.file():
            path.chmod(self.chance.choice([0o600, 0o640, 0o755]))
            os.utime(path, ns=(self.chance.randrange(10**18),) * 2)

    def change(self):
        steps = [self.create, self.make_folder, self.rename, self.swap] * 2
        steps += [self.edit, self.link, self.delete, self.touch]
        self.chance.choice([*steps, self.file_to_folder, self.folder_to_file])()


def is_folder(path):
    return path.is_dir() and not path.is_symlink()


def times_stored(box, data):
    return sum(stored.count(data) for stored in snapshot(box).values())


@pytest.mark.parametrize(
    "seed",
    [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8) if has_its_turn(n))],
)
def test_every_past_state_comes_back(seed, in_memory):
    chance, past = random.Random(seed), []
    (in_memory / "live").mkdir()
    source = Source(in_memory / "live/src", chance)
    box, other, tape = in_memory / "box", in_memory / "other", f"ltfs-image:{in_memory}/tape"
    # In every other story two copies take turns, and do not always hear of each other first.
    writers = [box, other] if seed % 2 else [box]
    for writer in writers:
        sirf_core.add(writer, source.root) if writer is box else sirf_core.copy(box, other)
    for _ in range(12):
        for _ in range(chance.randint(1, 3)):
            source.change()
        os.utime(source.root, ns=(len(past),) * 2)  # so that each add has something to commit
        writer = chance.choice(writers)
        foreseen = sirf_core.add(writer, source.root, dry_run=True)
        done = sirf_core.add(writer, source.root, itemize=True, pack=chance.random() < 0.3)
        assert (done.findings, done.changes) == ([], foreseen.changes)
        assert (done.files, done.moved, done.gone) == (
            foreseen.files,
            foreseen.moved,
            foreseen.gone,
        )
        past.append((times.precise_now(), tree(source.root.parent)))
        check(writer, "now", past[-1][1], in_memory)
        if chance.random() < 0.5:
            for each in writers:
                sirf_core.copy(each, tape, pack=True)
                sirf_core.copy(tape, each)
    for one, two in ((writers[-1], tape), (box, tape), (tape, box)):
        assert sirf_core.copy(one, two, pack=two == tape).findings == []
    for place in (box, tape):
        for moment, seen in (*past, ("now", past[-1][1])):
            check(place, moment, seen, in_memory)
        assert sirf_core.verify(place).findings == sirf_core.validate(place).findings == []
        if len(writers) == 1:
            assert {times_stored(place, data) for data in source.contents} <= {0, 1}


def check(place, moment, seen, folder):
    assert sirf_core.get(place, to=folder / "out", as_of=moment).findings == []
    assert tree(folder / "out") == seen
    shutil.rmtree(folder / "out")
