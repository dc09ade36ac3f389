"""Random sequences of commands on two copies agree with a pair of dictionaries."""

import io
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import sirf_core
from sirf_core.errors import Damaged, NotFound, Refused
from tests.boxes import catalog_key, content, flip, replace, stored, write

sides, file_names = st.integers(0, 1), st.sampled_from(["a", "b", "c"])


@dataclass
class Version:
    name: str
    removed: bool = False
    damaged: bool = False
    holds: dict = field(default_factory=dict)  # each placing, and whether it is still in force


class TwoCopies(RuleBasedStateMachine):
    """A version is known by its bytes, which are different every time."""

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.boxes = [str(self.root / "box"), f"ltfs-image:{self.root}/tape"]
        self.models, self.count = [{}, {}], 0
        for box in self.boxes:
            sirf_core.init(box)
        self.add(0, {"a", "b", "c"}, True)

    def teardown(self):
        shutil.rmtree(self.root)

    def live(self, side, name):
        return {d: v for d, v in self.models[side].items() if v.name == name and not v.removed}

    def fresh(self):
        self.count += 1
        return b"contents %d" % self.count

    @rule(side=sides, names=st.sets(file_names, min_size=1), pack=st.booleans())
    def add(self, side, names, pack):
        files = {name: self.fresh() for name in sorted(names)}
        folder = write(self.root / "in", files)
        assert sirf_core.add(self.boxes[side], [folder / n for n in files], pack=pack).files == len(
            files
        )
        self.models[side] |= {data: Version(name) for name, data in files.items()}

    @rule(side=sides, name=file_names)
    def change(self, side, name):
        sirf_core.add_stream(self.boxes[side], io.BytesIO(data := self.fresh()), name)
        self.models[side][data] = Version(name)

    @rule(side=sides, name=file_names)
    def remove(self, side, name):
        live = self.live(side, name).values()
        try:
            sirf_core.rm(self.boxes[side], name, "a test")
        except NotFound:
            assert not live
        except Refused as refusal:
            if "shares a pack" in str(refusal):
                assert any(v.damaged and not v.removed for v in self.models[side].values())
            else:
                assert any(True in version.holds.values() for version in live)
        else:
            for version in live:
                assert True not in version.holds.values()
                version.removed = True

    @rule(side=sides, name=file_names, release=st.booleans())
    def hold(self, side, name, release):
        live, placing = self.live(side, name).values(), self.fresh()
        if release and any(version.holds for version in live):
            sirf_core.release(self.boxes[side], name, "case")
            for version in live:
                version.holds = dict.fromkeys(version.holds, False)
        elif live:
            sirf_core.hold(self.boxes[side], name, "case")
            for version in live:
                if True not in version.holds.values():
                    version.holds[placing] = True

    @rule(side=sides, pack=st.booleans())
    def copy(self, side, pack):
        result = sirf_core.copy(self.boxes[side], self.boxes[1 - side], pack=pack)
        there, refused = self.models[1 - side], 0
        for data, version in self.models[side].items():
            if data not in there and version.damaged and not version.removed:
                refused += 1
                continue
            mine = there.setdefault(data, Version(version.name, version.removed))
            for placing, in_force in version.holds.items():
                mine.holds[placing] = in_force and mine.holds.get(placing, True)
        assert len(result.findings) == refused

    @rule(side=sides, name=file_names)
    def damage(self, side, name):
        for entry in sirf_core.ls(self.boxes[side], name, versions=True):
            try:
                data = content(self.boxes[side], entry.version_id)
            except Damaged:
                continue
            flip(self.boxes[side], name, entry.version)
            self.models[side][data].damaged = True
            return

    @rule(side=sides)
    def repair(self, side):
        sirf_core.repair(self.boxes[side], self.boxes[1 - side])
        for data, version in self.models[side].items():
            other = self.models[1 - side].get(data)
            if other and not other.removed and not other.damaged:
                version.damaged = False

    @rule(side=sides, cut=st.booleans())
    def lose_the_catalog_and_recover(self, side, cut):
        box = self.boxes[side]
        replace(box, catalog_key(box), stored(box, catalog_key(box))[:-500] if cut else None)
        assert sirf_core.recover(box).findings == []

    @invariant()
    def agrees(self):
        import hashlib

        for box, model in zip(self.boxes, self.models, strict=True):
            findings = sirf_core.verify(box).findings
            # On tape a removed member stays in its pack, and so does any damage to it.
            bad = {f.version_id for f in findings if not f.name.startswith("pack-")}
            listed = list(sirf_core.ls(box, versions=True, removed=True))
            assert bad <= {entry.version_id for entry in listed}
            assert len({(entry.name, entry.version) for entry in listed}) == len(listed)
            assert {
                e.digests["sha256"]: (
                    e.name,
                    "removed" if e.removed else (e.version_id in bad, bool(e.active_holds)),
                )
                for e in listed
            } == {
                hashlib.sha256(data).hexdigest(): (
                    v.name,
                    "removed" if v.removed else (v.damaged, True in v.holds.values()),
                )
                for data, v in model.items()
            }


TwoCopies.TestCase.settings = settings(max_examples=12, stateful_step_count=18)
TestTwoCopies = pytest.mark.timeout(600)(TwoCopies.TestCase)
