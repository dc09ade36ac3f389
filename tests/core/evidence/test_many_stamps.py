"""A round of stamping and a retrieval cost what they touch, however many stamps there are."""

import random
import uuid
from collections import Counter
from contextlib import closing, contextmanager
from datetime import datetime, timedelta

import pytest

import sirf_core
from sirf_core.catalog import compact
from sirf_core.container.contents import Contents
from sirf_core.evidence import assembling, stamps
from sirf_core.evidence.finding import StampList
from sirf_core.intake import open_container
from sirf_core.intake.kept.contents import KeptContents
from sirf_core.model.entry import Entry
from sirf_core.model.stamps import Summary
from tests.boxes import flip, write
from tests.servers.tsa import Authority


@pytest.fixture
def kept(in_memory):
    sirf_core.init(in_memory / "box")
    with sirf_core.keep_open(in_memory / "box") as container:
        yield container


def add(kept):
    with kept.commit() as commit:
        return commit.add(f"in/{uuid.uuid4()}", b"deed").version_id


def fill(kept, tsa, number):
    """Add stamps that share one token, which is quick. They prove nothing."""
    token = stamps.request_token(tsa.url, "sha256", bytes(32))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stamps, "request_token", lambda *_: token)
        for _ in range(number):
            add(kept)
            assert kept.stamp(tsa.url) == 1


@contextmanager
def counting():
    work = Counter()

    def count(patch, owner, name):
        real = getattr(owner, name)
        patch.setattr(owner, name, lambda *given: work.update([name]) or real(*given))

    with pytest.MonkeyPatch.context() as patch:
        count(patch, compact, "decode_entry")
        count(patch, assembling, "checked_bytes")
        count(patch, stamps.Stamp, "grow_tree")
        yield work


def is_valid(record, tsa):
    return sirf_core.check_evidence(record, [b"deed"], trust=tsa.ca).verdict == "valid"


@pytest.mark.parametrize("trouble", ["none", "renewed", "damaged"])
def test_the_work_does_not_grow_with_the_stamps(kept, in_memory, tsa, trouble):
    box, oldest = in_memory / "box", add(kept)
    sirf_core.track(box)
    kept.stamp(tsa.url)
    (first,) = box.glob("evidence-*")
    if trouble == "renewed":
        sirf_core.renew(box, tsa=tsa.url)
    elif trouble == "damaged":
        flip(box, first.name)
        sirf_core.verify(box)
        assert kept.stamp(tsa.url) == 1

    def work_after(more):
        fill(kept, tsa, more)
        newest, findings = add(kept), []
        kept.evidence(oldest)
        with counting() as work:
            assert kept.stamp(tsa.url, findings) == 1
            records = [kept.evidence(key, findings) for key in (oldest, newest)]
        assert all(is_valid(record, tsa) for record in records)
        assert [f.name for f in findings] == [first.name] * 2 * (trouble == "damaged")
        return work

    few = work_after(2)
    assert work_after(30) == few
    assert few["grow_tree"] == 2  # of the new stamp, to have it signed and to give its record


def test_a_tree_that_is_remembered_does_not_hide_damage(kept, in_memory, tsa):
    key = add(kept)
    kept.stamp(tsa.url)
    assert is_valid(kept.evidence(key), tsa)
    (stamp,) = (in_memory / "box").glob("evidence-*")
    stamp.write_bytes(stamp.read_bytes()[:-1])
    add(kept)
    with pytest.raises(sirf_core.errors.Damaged, match="sirf repair"):
        kept.evidence(key)
    assert kept.stamp(tsa.url) == 2 and is_valid(kept.evidence(key), tsa)


def test_a_choice_of_evidence_lapses_with_its_certificate(kept, in_memory, tsa, monkeypatch):
    box, other, key = in_memory / "box", in_memory / "other", add(kept)
    sirf_core.copy(box, other)
    with Authority(in_memory / "brief", days=1) as brief:
        kept.stamp(brief.url)
    sirf_core.stamp(other, tsa=tsa.url)
    sirf_core.copy(other, box)
    assert is_valid(kept.evidence(key), brief)

    class Later(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days=2)

    for module in (assembling, open_container):
        monkeypatch.setattr(module, "datetime", Later, raising=False)
    assert is_valid(kept.evidence(key), tsa)


def test_each_further_damaged_stamp_is_covered_anew(kept, in_memory, tsa):
    box, key, hurt = in_memory / "box", add(kept), set()
    for _ in range(3):
        findings = []
        assert kept.stamp(tsa.url, findings) == 1 and is_valid(kept.evidence(key), tsa)
        assert {finding.name for finding in findings} == hurt
        (new,) = {path.name for path in box.glob("evidence-*")} - hurt
        flip(box, new)
        hurt.add(new)
        sirf_core.verify(box)


def test_the_command_reads_no_old_stamp_after_a_copy(in_memory, tsa):
    for number in range(3):
        sirf_core.add(in_memory / "origin", write(in_memory / "docs", {f"{number}": f"{number}"}))
        sirf_core.copy(in_memory / "origin", in_memory / "box")  # which brings commit records
        with counting() as work:
            assert sirf_core.stamp(in_memory / "box", tsa=tsa.url).files == 1
        assert work["checked_bytes"] == 0


def test_both_indexes_find_the_same_stamps():
    chance = random.Random(1)
    ids = sorted(str(uuid.UUID(int=chance.getrandbits(chance.choice([6, 128])))) for _ in range(99))
    entries = [Entry("unknown", "", "", role="evidence", condition="missing")]
    ranges = [("", ""), *((key, key) for key in ids[::9])]
    ranges += (sorted(chance.sample(ids, 2)) for _ in range(40))
    for number, (first, last) in enumerate(ranges):
        summary = Summary(chance.choice(["initial", "rehash", "renewal"]), "", first, last)
        entries.append(Entry(f"{number}", "", "", role="evidence"))
        entries[-1].extensions = summary.as_extensions()

    def found(index):
        answers = [index.starts(), index.renewals(), index.damaged(), *map(index.starts, ids)]
        return [sorted(entry.version_id for entry in answer) for answer in answers]

    with closing(KeptContents(Contents())) as contents:
        assert contents.stamps.is_empty()
        for entry in entries:
            contents.put(entry)
        assert found(contents.stamps) == found(StampList(entries))
        assert found(contents.stamps)[2] == ["unknown"]
