"""The evidence that a container keeps: stamping, renewing, exporting, and its travels."""

import hashlib
import io
import json
import shutil
import tarfile
from contextlib import suppress
from unittest import mock

import pytest

import sirf_core
from sirf_core.errors import Damaged, NotFound, Refused, Unreachable
from sirf_core.evidence import stamping
from sirf_core.evidence import stamps as stamps_module
from sirf_core.evidence.records import decode_record
from sirf_core.evidence.tokens import read_token
from sirf_core.model.stamps import in_days
from sirf_ltfs.tape import format_image
from tests.boxes import (
    catalog_key,
    content,
    edit_catalog,
    entry,
    every_store,
    flip,
    found,
    hand_made,
    keys,
    lose,
    noise,
    replace,
    snapshot,
    write,
)
from tests.core.container.faults import MOMENTS, Crash, FaultyStore
from tests.core.evidence.made_up import Ca, Signer
from tests.misfortune import clock_off_by
from tests.servers.bouncy_castle import judge
from tests.servers.tsa import Authority
from tests.support import ROOT, sirf
from tests.tending import configure, statuses

FILES = ["docs/a.txt", "docs/b.txt", "docs/sub/c.bin"]


def record(box, name, **options):
    sirf_core.export_evidence(box, name, to=(out := io.BytesIO()), **options)
    return out.getvalue()


def shape(box, name, **options):
    """Return each chain's algorithm and length, after checking the record against the file."""
    der = record(box, name, **options)
    verdict = sirf_core.check_evidence(der, [content(box, name, options.get("version"))])
    assert verdict.exit_code == 3, verdict
    return [(chain[0].algorithm, len(chain)) for chain in decode_record(der)]


def stamps(box):
    return [e for e in sirf_core.ls(box, own=True) if e.role == "evidence"]


@pytest.fixture
def stamped(box, source, tsa):
    sirf_core.add(box, source)
    assert sirf_core.stamp(box, tsa=tsa.url).files == 3
    return box


@every_store
def test_records_hold_when_new_and_after_both_renewals(stamped, source, tsa, tmp_path):
    assert shape(stamped, "docs/a.txt") == [("sha256", 1)]
    sirf_core.add(stamped, write(source, {"a.txt": "amended"}), pack=True)
    assert sirf_core.stamp(stamped, tsa=tsa.url).files == 1
    assert sirf_core.renew(stamped, tsa=tsa.url).renewed == 2
    assert sirf_core.renew(stamped, tsa=tsa.url, digest="SHA-512").files == 4
    assert len(sirf_core.renew(stamped, tsa=tsa.url).time_stamps) == 2
    sirf_core.copy(stamped, copy := tmp_path / "copy")
    for version in (1, 2):
        assert shape(copy, "docs/a.txt", version=version) == [("sha256", 2), ("sha512", 2)]
    der = record(copy, "docs/b.txt")
    assert der == record(stamped, "docs/b.txt")
    assert sirf_core.check_evidence(der, [b"bravo!"], trust=tsa.ca).exit_code == 0
    assert sirf_core.check_evidence(der, [b"bravo?"], trust=tsa.ca).exit_code == 1
    for place in (stamped, copy):
        assert sirf_core.verify(place).exit_code == sirf_core.validate(place).exit_code == 0
        assert not sirf_core.gc(place).findings and len(stamps(place)) == 6


@pytest.mark.slow
def test_bouncy_castle_accepts_every_record_and_refuses_altered_data(box, tsa, tmp_path):
    files = {f"{n}": noise(n % 5, n % 5) for n in range(7)}  # with twins and empty ones
    sirf_core.add(box, write(tmp_path / "in", files))
    write(tmp_path, {"altered": "altered"})
    cases = []
    for number, digest in enumerate((None, None, "sha512", None, "sha3-256")):
        if number:
            sirf_core.renew(box, tsa=tsa.url, digest=digest)
        else:
            sirf_core.stamp(box, tsa=tsa.url)
        for name in files:
            sirf_core.export_evidence(box, f"in/{name}", to=(to := tmp_path / f"{number}-{name}"))
            cases += [(to, [tmp_path / "in" / name]), (to, [tmp_path / "altered"])]
    assert judge(cases) == [True, False] * 35


def test_one_token_covers_all_files_at_48_bytes_each_and_the_log(box, tsa, tmp_path):
    sirf_core.add(box, write(tmp_path / "in", {str(n): str(n) for n in range(300)}), pack=True)
    log, asked = keys(box, "log/"), tsa.requests
    sirf_core.stamp(box, tsa=tsa.url)
    assert tsa.requests == asked + 1 and 300 * 48 < stamps(box)[0].size < 300 * 48 + 2500
    assert all(shape(box, key) == [("sha256", 1)] for key in log)


def test_a_record_holds_no_digest_of_another_file(stamped):
    der = record(stamped, "docs/a.txt")
    held = [n for n in FILES if hashlib.sha256(content(stamped, n)).digest() in der]
    assert held == ["docs/a.txt"]


def test_with_nothing_new_the_authority_is_not_asked_and_nothing_is_written(stamped, tsa):
    before = snapshot(stamped), tsa.requests
    assert sirf_core.stamp(stamped, tsa=tsa.url).time_stamps == []
    assert (snapshot(stamped), tsa.requests) == before
    sirf_core.hold(stamped, "docs/a.txt", "case")
    last = keys(stamped, "log/")[-1]
    result = sirf_core.stamp(stamped, tsa=tsa.url)
    assert (result.files, len(result.time_stamps)) == (0, 1) and shape(stamped, last)


def test_a_later_stamp_reads_no_earlier_one(stamped, source, tsa):
    (first,) = stamps(stamped)
    lose(stamped, first.name)
    sirf_core.add(stamped, write(source, {"d.txt": "delta"}))
    result = sirf_core.stamp(stamped, tsa=tsa.url)
    assert (result.files, result.findings) == (1, [])


def test_a_long_log_gives_way_to_the_catalog(stamped, source, tsa, monkeypatch):
    monkeypatch.setattr(stamping, "_FURTHEST", 0)
    sirf_core.add(stamped, write(source, {"d.txt": "delta"}))
    assert sirf_core.stamp(stamped, tsa=tsa.url).files == 1


def test_what_is_added_while_the_authority_answers_is_left_to_the_next_stamp(
    box, source, tsa, monkeypatch
):
    sirf_core.add(box, source)
    real = stamping.Draft.signed

    def signed(draft, url):
        sirf_core.add(box, write(source, {"late.txt": "late"}))
        return real(draft, url)

    with monkeypatch.context() as patch:
        patch.setattr(stamping.Draft, "signed", signed)
        assert sirf_core.stamp(box, tsa=tsa.url).files == 3
    with pytest.raises(NotFound, match="no evidence yet"):
        record(box, "docs/late.txt")
    assert sirf_core.stamp(box, tsa=tsa.url).files == 1


def test_an_unreachable_authority_changes_nothing(box, source, tmp_path):
    sirf_core.add(box, source)
    with Authority(tmp_path / "tsa") as gone:
        pass
    before = snapshot(box)
    with pytest.raises(Unreachable):
        sirf_core.stamp(box, tsa=gone.url)
    assert snapshot(box) == before


def test_a_file_without_sha256_is_read_and_never_stamped_while_damaged(box, source, tsa, tmp_path):
    sirf_core.add(box, source, digests="md5")
    assert "sha256" not in entry(box, "docs/a.txt").digests
    sirf_core.copy(box, tmp_path / "copy")
    flip(box, "docs/a.txt")
    result = sirf_core.stamp(box, tsa=tsa.url)
    assert (result.files, found(result)) == (2, [("docs/a.txt", "damaged")])
    sirf_core.repair(box, tmp_path / "copy")
    assert sirf_core.stamp(box, tsa=tsa.url).files == 1 and shape(box, "docs/a.txt")


def test_another_programs_container_can_be_stamped(tmp_path, tsa):
    box = hand_made(tmp_path / "box", [("a", {}, b"alpha"), ("b", {}, b"bravo")])
    assert sirf_core.stamp(box, tsa=tsa.url).files == 2 and shape(box, "b")
    assert sirf_core.stamp(box, tsa=tsa.url).files == 0


def test_a_moved_file_keeps_its_first_time(stamped, source, tsa):
    first = decode_record(record(stamped, "docs/sub/c.bin"))[0][0]
    for old, new in (("sub", "moved"), ("moved", "again")):
        (source / old).rename(source / new)
        assert sirf_core.add(stamped, source).moved == 1
        assert decode_record(record(stamped, f"docs/{new}/c.bin")) == [[first]]
        sirf_core.stamp(stamped, tsa=tsa.url)
    sirf_core.renew(stamped, tsa=tsa.url, digest="sha512")
    for folder in ("sub", "moved", "again"):
        assert shape(stamped, f"docs/{folder}/c.bin") == [("sha256", 1), ("sha512", 1)]
        assert decode_record(record(stamped, f"docs/{folder}/c.bin"))[0] == [first]


def test_a_removed_file_keeps_its_evidence(stamped, tsa):
    sirf_core.rm(stamped, "docs/a.txt", "expired")
    sirf_core.renew(stamped, tsa=tsa.url, digest="sha512")
    der = record(stamped, "docs/a.txt")
    assert sirf_core.check_evidence(der, [b"alpha"], trust=tsa.ca).exit_code == 0


def test_rehashing_passes_over_damage_and_keeps_its_chain_going(stamped, tsa, tmp_path):
    sirf_core.copy(stamped, tmp_path / "copy")
    flip(stamped, "docs/a.txt")
    result = sirf_core.renew(stamped, tsa=tsa.url, digest="sha512")
    assert (result.files, result.renewed, found(result)) == (2, 0, [("docs/a.txt", "damaged")])
    assert len(sirf_core.renew(stamped, tsa=tsa.url).time_stamps) == 2
    sirf_core.repair(stamped, tmp_path / "copy")
    assert sirf_core.renew(stamped, tsa=tsa.url, digest="sha512").files == 1
    assert shape(stamped, "docs/a.txt") == [("sha256", 2), ("sha512", 1)]
    assert shape(stamped, "docs/b.txt") == [("sha256", 1), ("sha512", 2)]
    assert sirf_core.renew(stamped, tsa=tsa.url, digest="sha512").time_stamps == []


def test_bytes_and_catalog_that_were_rewritten_together_get_no_evidence(stamped, tsa):
    old, new = (hashlib.sha256(data).hexdigest().encode() for data in (b"alpha", b"omega"))
    replace(stamped, entry(stamped, "docs/a.txt").key, b"omega")
    edit_catalog(stamped, old, new, reseal=True)
    with pytest.raises(Damaged, match="other bytes than when it was stamped"):
        record(stamped, "docs/a.txt")
    result = sirf_core.renew(stamped, tsa=tsa.url, digest="sha512")
    assert (result.files, found(result)) == (2, [("docs/a.txt", "failed")])


def test_a_damaged_stamp_is_found_covered_anew_and_mended(stamped, tsa, tmp_path):
    sirf_core.copy(stamped, tmp_path / "copy")
    (first,), before = stamps(stamped), record(stamped, "docs/a.txt")
    flip(stamped, first.name)
    with pytest.raises(Damaged, match="sirf repair"):
        record(stamped, "docs/a.txt")
    assert found(sirf_core.verify(stamped)) == [(first.name, "damaged")]
    result = sirf_core.stamp(stamped, tsa=tsa.url)
    assert (result.files, result.exit_code) == (3, 1) and shape(stamped, "docs/a.txt")
    assert sirf_core.repair(stamped, tmp_path / "copy").exit_code == 0
    assert record(stamped, "docs/a.txt") == before


def test_a_stamp_that_was_written_off_comes_back_from_a_copy(stamped, tsa, tmp_path):
    sirf_core.copy(stamped, tmp_path / "copy")
    before = record(stamped, "docs/a.txt")
    lose(stamped, stamps(stamped)[0].name)
    sirf_core.recover(stamped, write_off=True)
    result = sirf_core.stamp(stamped, tsa=tsa.url)
    assert (result.files, result.exit_code) == (3, 0)
    sirf_core.repair(stamped, tmp_path / "copy")
    assert record(stamped, "docs/a.txt") == before


def test_a_damaged_renewal_is_made_again_from_what_it_renewed(stamped, tsa):
    (renewal,) = sirf_core.renew(stamped, tsa=tsa.url).time_stamps
    flip(stamped, renewal.stamp)
    result = sirf_core.renew(stamped, tsa=tsa.url)
    assert (result.renewed, found(result)) == (1, [(renewal.stamp, "damaged")])
    assert shape(stamped, "docs/a.txt") == [("sha256", 2)]


def test_evidence_outlives_the_catalog_and_the_record_that_brought_it(stamped, brief, tsa):
    before = record(stamped, "docs/a.txt")
    replace(stamped, keys(stamped, "log/")[-1], b"rubbish")
    replace(stamped, catalog_key(stamped), b"rubbish")
    sirf_core.recover(stamped, write_off=True)
    assert record(stamped, "docs/a.txt") == before
    assert sirf_core.stamp(stamped, tsa=tsa.url).files == 0
    assert sirf_core.renew(stamped, tsa=brief.url).renewed == 2
    assert sirf_core.renew(stamped, tsa=tsa.url).renewed == 3
    assert shape(stamped, "docs/a.txt") == [("sha256", 2)]


def test_copies_that_were_stamped_and_renewed_apart_join_up(box, source, tsa, tmp_path):
    sirf_core.add(box, source)
    sirf_core.copy(box, other := tmp_path / "other")
    for place in (box, other):
        sirf_core.stamp(place, tsa=tsa.url)
        sirf_core.renew(place, tsa=tsa.url)
    assert sirf_core.copy(other, box).stamps == sirf_core.copy(box, other).stamps == 2
    assert sirf_core.renew(other, tsa=tsa.url).renewed == 2
    assert sirf_core.stamp(other, tsa=tsa.url).files == 0
    assert shape(other, "docs/a.txt") == [("sha256", 3)]


def test_every_tape_of_a_set_has_the_evidence(tmp_path, tsa):
    files = write(tmp_path / "big", {f"{n}.bin": noise(3 << 20, n) for n in range(3)})
    sirf_core.add(box := tmp_path / "box", files)
    sirf_core.stamp(box, tsa=tsa.url)
    for tape, name in (("one", "big/0.bin"), ("two", "big/2.bin")):
        format_image(tmp_path / tape, capacity=8 << 20, block_size=4096)
        sirf_core.copy(box, tmp_path / tape, span=True)
        assert shape(tmp_path / tape, name)
    result = sirf_core.renew(tmp_path / "two", tsa=tsa.url, digest="sha512")
    assert result.files == 1 and "only its own files" in result.notes[0]


def test_a_finalized_container_takes_evidence_and_a_destroyed_one_does_not(stamped, tsa):
    sirf_core.finalize(stamped)
    assert sirf_core.renew(stamped, tsa=tsa.url).renewed == 1
    sirf_core.destroy(stamped)
    asked = tsa.requests
    with pytest.raises(Refused, match="destroyed"):
        sirf_core.stamp(stamped, tsa=tsa.url)
    assert tsa.requests == asked


def test_status_warns_until_every_copy_at_hand_has_a_renewal(box, source, tsa, tmp_path):
    sirf_core.add(box, source)
    with Authority(tmp_path / "tsa", days=100) as brief:
        assert sirf_core.stamp(box, tsa=brief.url).notes == []
    sirf_core.copy(box, tmp_path / "copy")
    for place in (box, tmp_path / "copy"):
        sirf_core.track(place)
    assert sirf_core.status().exit_code == 0
    with clock_off_by(11 * 86400):
        assert found(sirf_core.status()) == [("box", "expiring")]
    sirf_core.renew(box, tsa=tsa.url)
    with clock_off_by(11 * 86400):
        assert "time-stamp in copy expires" in sirf_core.status().findings[0].detail
        sirf_core.copy(box, tmp_path / "copy")
        assert sirf_core.status().exit_code == 0


def test_tend_stamps_new_files_and_renews_only_to_some_purpose(source, tsa, tmp_path):
    sirf_core.add(tmp_path / "box", source)
    places = {"box": "box", "tape": "ltfs-image:tape"}
    with Authority(tmp_path / "tsa", days=50) as brief:
        configure(tmp_path, places, tsa=brief.url)
        for _ in range(2):
            assert statuses(sirf_core.tend().findings) == [("deeds", "expiring")]
            assert shape("@tape", "docs/a.txt") == [("sha256", 1)]
    sirf_core.add("@box", write(source, {"d.txt": "delta"}))
    assert ("box", "unchecked") in statuses(sirf_core.tend().findings)
    assert content("@tape", "docs/d.txt") == b"delta"
    configure(tmp_path, places, tsa=tsa.url)
    assert sirf_core.tend().findings == []
    assert (shape("@tape", "docs/a.txt"), shape("@tape", "docs/d.txt")) == (
        [("sha256", 2)],
        [("sha256", 1)],
    )
    asked = tsa.requests
    assert sirf_core.tend().findings == [] and tsa.requests == asked


def test_a_frozen_container_gives_the_records_that_it_gave_then(tmp_path, tsa):
    with tarfile.open(ROOT / "fixtures/format-2/evidence.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    box, records = tmp_path / "box", sorted((tmp_path / "records").iterdir())
    assert records and sirf_core.verify(box).findings == []
    for path in records:
        assert record(box, path.name) == path.read_bytes()
        data = [content(box, path.name)]
        assert sirf_core.check_evidence(path, data, trust=tmp_path / "ca.pem").existed_at


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    with Authority(tmp_path_factory.mktemp("brief"), days=30) as authority:
        yield authority


def lasts(box, name):
    """Say whether a file's record rests on the long-lived authority."""
    result = sirf_core.export_evidence(box, name, to=io.BytesIO())
    return result.time_stamps[-1].expires > in_days(1000)


def test_a_rehash_ends_the_evidence_of_no_file_that_it_could_not_read(box, source, brief, tsa):
    sirf_core.add(box, source)
    sirf_core.stamp(box, tsa=brief.url)
    sirf_core.copy(box, copy := f"{box}2")
    sirf_core.rm(box, "docs/a.txt", "a mistake")
    sirf_core.renew(box, tsa=brief.url, digest="sha512")
    sirf_core.copy(box, copy)
    sirf_core.renew(copy, tsa=tsa.url)
    assert lasts(copy, "docs/a.txt") and lasts(copy, "docs/b.txt")
    sirf_core.renew(box, tsa=tsa.url, digest="sha384")
    sirf_core.track(box)
    assert lasts(box, "docs/a.txt") and sirf_core.status().exit_code == 0


def test_a_renewal_that_ends_sooner_does_not_relieve_a_stamp(stamped, brief, tsa):
    sirf_core.renew(stamped, tsa=brief.url)
    assert sirf_core.renew(stamped, tsa=tsa.url).renewed == 2
    assert sirf_core.renew(stamped, tsa=tsa.url).renewed == 1


def test_renewing_notices_a_lost_link_in_the_middle(box, source, brief, tsa):
    sirf_core.add(box, source)
    sirf_core.stamp(box, tsa=brief.url)
    (middle,) = sirf_core.renew(box, tsa=brief.url).time_stamps
    sirf_core.renew(box, tsa=brief.url)
    lose(box, middle.stamp)
    assert sirf_core.renew(box, tsa=tsa.url).exit_code == 1 and lasts(box, "docs/a.txt")


def test_tend_renews_recovered_stamps_and_those_that_only_a_copy_can(source, brief, tsa, tmp_path):
    sirf_core.add(box := tmp_path / "box", source)
    sirf_core.stamp(box, tsa=brief.url)
    for copy in ("final", "own"):
        sirf_core.copy(box, tmp_path / copy)
    sirf_core.finalize(tmp_path / "final")
    sirf_core.stamp(tmp_path / "own", tsa=brief.url)
    configure(tmp_path, {name: name for name in ("box", "final", "own")}, tsa=tsa.url)
    assert sirf_core.tend().findings == [] and lasts("@final", "docs/a.txt")
    sirf_core.add(bare := tmp_path / "bare", source)
    sirf_core.stamp(bare, tsa=brief.url)
    version = entry(bare, "docs/a.txt").version_id
    (bare / "catalog.json").unlink()
    shutil.rmtree(bare / "log")
    sirf_core.recover(bare)
    sirf_core.track(bare)
    assert "expiring" in {finding.status for finding in sirf_core.status().findings}
    configure(tmp_path, {"bare": "bare"}, tsa=tsa.url)
    assert sirf_core.tend().findings == [] and lasts(bare, version)


def test_tend_tells_of_a_renewal_that_came_too_late(source, tsa, tmp_path):
    sirf_core.add(tmp_path / "box", source)
    long_ago = Signer(Ca(), end=2021).at(2020)
    with mock.patch.object(stamps_module, "request_token") as asked:
        asked.side_effect = lambda _, *what: read_token(long_ago(*what))
        sirf_core.stamp(tmp_path / "box", tsa=tsa.url)
    configure(tmp_path, {"box": "box"}, tsa=tsa.url)
    assert statuses(sirf_core.tend().incidents) == [("box", "lapsed")]
    assert sirf_core.tend().incidents == []


def test_the_commands(box, source, tsa, tmp_path):
    sirf_core.add(box, source)
    ers, url = tmp_path / "a.ers", ("--tsa", tsa.url)
    assert "stamp first" in sirf("evidence", "renew", box, *url, code=2).stderr
    assert sirf("evidence", "stamp", box, *url).stdout.startswith("stamped 3 files and the log\n")
    renewed = sirf("evidence", "renew", box, *url, "--digest", "sha512", "--json")
    assert json.loads(renewed.stdout)["time_stamps"][0]["digest"] == "sha512"
    sirf("evidence", "export", box, "docs/a.txt", "--to", ers)
    sirf("evidence", "check", ers, source / "a.txt", "--trust", tsa.ca)


def test_wrong_requests_are_refused(stamped, tsa, tmp_path):
    with pytest.raises(Refused, match="'md5' is not a digest algorithm for evidence"):
        sirf_core.renew(stamped, tsa=tsa.url, digest="md5")
    with pytest.raises(Refused, match="weaker than sha256"):
        sirf_core.renew(stamped, tsa=tsa.url, digest="sha224")
    with pytest.raises(NotFound, match="never stamped"):
        record(stamped, "README.txt")
    with pytest.raises(Refused, match="each file has a record of its own"):
        record(stamped, "docs")
    shutil.copy(tsa.ca, taken := tmp_path / "taken")
    with pytest.raises(Refused, match="exists already"):
        sirf_core.export_evidence(stamped, "docs/a.txt", to=taken)
    assert taken.read_bytes() == tsa.ca.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("careless", [False, True])
def test_stamping_and_rehashing_stopped_anywhere_leave_the_old_or_new_record(
    careless, in_memory, tsa
):
    box, saved = in_memory / "box", in_memory / "saved"
    sirf_core.add(box, write(in_memory / "docs", {"a": "alpha"}))
    old = None
    for command, more in ((sirf_core.stamp, {}), (sirf_core.renew, {"digest": "sha512"})):
        shutil.copytree(box, saved)
        with FaultyStore(box, careless=careless) as counting:
            command(counting, tsa=tsa.url, **more)
            assert counting.is_durable
        new = shape(box, "docs/a")
        for stop in range(1, counting.calls + 1):
            shutil.rmtree(box)
            shutil.copytree(saved, box)
            moment = MOMENTS[(stop + careless) % 3]
            with FaultyStore(box, stop, moment, careless=careless) as faulty, suppress(Crash):
                command(faulty, tsa=tsa.url, **more)
            with FaultyStore(box, careless=careless) as fresh:
                assert sirf_core.verify(fresh, record=False).findings == [], stop
                assert (shape(fresh, "docs/a") if stamps(fresh) else None) in (old, new), stop
                assert command(fresh, tsa=tsa.url, **more).exit_code == 0, stop
                assert shape(fresh, "docs/a") == new, stop
        shutil.rmtree(saved)
        old = new
