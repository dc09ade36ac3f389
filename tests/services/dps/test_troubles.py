"""Kills and outages lose no SIP, reject none, and store none twice."""

import os
import subprocess
import sys
import time

import pytest

import sirf_core
from sirf_core import Commit, OpenContainer
from sirf_core.errors import Full, Unreachable
from sirf_dps import holdings
from sirf_dps.holdings import Form
from sirf_dps.homes import Homes
from sirf_dps.ingest import judge
from sirf_dps.ingest.jobs import Job
from sirf_service.users import add_user, remove_user
from tests.services.dps.desk import reports_in
from tests.services.dps.sips import CONTRACT, contents, pack
from tests.support import ROOT


@pytest.mark.parametrize("verdict", ["accepted", "rejected"])
def test_a_kill_at_any_step_ends_in_one_report(in_memory, annas_account, signer, verdict):
    start, out = in_memory / "start", in_memory / "out"
    members = contents(signer, {"letter.txt": b"Dear archive"})
    members |= {"unlisted": b""} if verdict == "rejected" else {}
    sip = pack(Homes(start / "work").home("anna") / "transfer/sip.tar", members).read_bytes()
    sirf_core.init(start / "box")
    killer = [sys.executable, "-m", "tests.services.dps.killer", start, annas_account, out]
    subprocess.run(killer, cwd=ROOT, check=True)
    assert len(os.listdir(out)) > 30
    for folder in out.iterdir():
        homes = Homes(folder / "work")
        home, places = homes.home("anna"), (homes.home("anna"), folder / "fetched")
        (report,) = (report for place in places for report in reports_in(place))
        (page,) = (page for place in places for page in place.rglob("*.html"))
        assert (report.verdict, page.stem) == (verdict, report.path.stem)
        assert not os.listdir(home / "transfer") + os.listdir(homes.private("ingest"))
        kept = [path.read_bytes() for path in home.glob("rejected/*/*/*/sip.tar")]
        assert kept == ([sip] if verdict == "rejected" else [])
        if report.path.is_relative_to(home):
            assert len(homes.reports(CONTRACT, "package-1")) == 1
        with sirf_core.keep_open(folder / "box") as box:
            aips = list(holdings.listing(box))
            assert [aip.id for aip in aips] == report.ids("aip")
            assert len(list(box.beneath("dps"))) == (6 if verdict == "accepted" else 0)
            for aip in aips:
                files = holdings.files(box, aip)
                assert {path: b"".join(box.read(e.version_id)) for path, e in files} == members
                assert holdings.report(box, aip, Form.XML) == report.path.read_bytes()


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def assert_kept_and_then_accepted(desk, members):
    assert (len(desk.waiting()), desk.reports()) == (1, [])
    desk.restart()
    desk.queue.work()
    assert [report.verdict for report in desk.reports()] == ["accepted"]
    assert [desk.stored(aip) for aip in desk.aips()] == [members]


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "cause"),
    [
        (OpenContainer, "lookup", raising(Unreachable("no route")), "no route"),
        (OpenContainer, "free_space", lambda _: 10, "the container has 10 B free"),
        (Commit, "add", raising(Full("no room")), "no room"),
        (judge, "premis", raising(ZeroDivisionError()), "ZeroDivisionError"),
        (Job, "decide", raising(OSError(28, "work is full")), "work is full"),
        (Homes, "note", raising(OSError(5, "bad disk")), "bad disk"),
    ],
)
def test_a_trouble_that_is_not_the_sips(desk, signer, caplog, owner, name, stand_in, cause):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        desk.offer(members := contents(signer))
    assert cause in caplog.text
    assert f"it is kept in {desk.waiting()[0]}" in caplog.text
    assert_kept_and_then_accepted(desk, members)


def test_a_finalized_container_rejects_nothing(desk, signer, caplog):
    sirf_core.finalize(desk.location)
    desk.offer(contents(signer))
    assert "finalized" in caplog.text
    assert (len(desk.waiting()), desk.reports()) == (1, [])


@pytest.mark.parametrize("size", [100, 2 << 20])
def test_bytes_that_change_after_their_check_are_not_stored(desk, signer, caplog, size):
    members = contents(signer, {"a": b"?" * size})
    rot = 'printf ! | dd of="$1/../../sip" bs=1 seek=520 conv=notrunc'
    desk.restart(virus_check=("sh", "-c", rot, "sh"))
    desk.offer(members)
    assert "gave other bytes for a than before" in caplog.text
    assert (len(desk.waiting()), desk.reports(), desk.aips()) == (1, [], [])


def test_a_stop_in_the_middle_of_the_commit_stores_nothing(desk, signer):
    add = Commit.add
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Commit, "add", lambda *a, **k: (desk.stop.set(), add(*a, **k))[1])
        desk.offer(members := contents(signer))
    assert not list(desk.box.beneath("dps"))
    assert_kept_and_then_accepted(desk, members)


def test_the_sip_of_a_removed_user_is_kept(desk, signer, caplog):
    desk.restart(virus_check=("sh", "-c", "exit 2"))
    desk.offer(contents(signer))
    remove_user(desk.users, "anna")
    desk.restart()
    desk.queue.work()
    assert "anna no longer has an account" in caplog.text
    assert (len(desk.waiting()), desk.reports()) == (1, [])


def test_a_sip_that_waits_holds_up_only_its_own_update(desk, signer):
    desk.restart(virus_check=("sh", "-c", 'test ! -e "$0/hard" || exit 2'))
    desk.offer(contents(signer, {"hard": b""}), "first.tar")
    desk.offer(contents(signer, status="update"), "update.tar")
    desk.offer(contents(signer, objid="other"), "other.tar")
    assert [aip.transfer for aip in desk.announced] == ["other.tar"]
    desk.restart()
    desk.queue.work()
    in_order = holdings.versions(desk.box, CONTRACT, "package-1")
    assert [aip.transfer for aip in in_order] == ["first.tar", "update.tar"]


def bens_transfer(desk, signer):
    certificate = signer.save(desk.homes.work / "ben.pem")
    add_user(desk.users, "ben", "secret", contracts=[CONTRACT], sip_certs=[certificate])
    return desk.homes.home("ben") / "transfer"


@pytest.mark.parametrize("trouble", ["container", "account", "disk"])
def test_an_update_does_not_overtake_the_sip_of_another_user(desk, signer, trouble):
    pack(bens_transfer(desk, signer) / "first.tar", contents(signer))
    with pytest.MonkeyPatch.context() as patch:
        if trouble == "disk":
            patch.setattr(judge, "open_package", raising(OSError(5, "bad disk")))
        else:
            patch.setattr(OpenContainer, "lookup", raising(Unreachable("no route")))
        desk.queue.work()
    if trouble == "account":
        remove_user(desk.users, "ben")
        desk.restart()
    desk.offer(contents(signer, status="update"), "update.tar")
    desk.offer(contents(signer, objid="other"), "other.tar")
    if trouble == "account":
        bens_transfer(desk, signer)
    desk.restart()
    desk.queue.work()
    assert [aip.transfer for aip in desk.announced] == ["other.tar", "first.tar", "update.tar"]


def test_sips_are_taken_as_they_came_and_not_user_by_user(desk, signer):
    pack(bens_transfer(desk, signer) / "first.tar", contents(signer))
    time.sleep(0.02)  # a tick of the file system's clock
    desk.offer(contents(signer, status="update"), "update.tar")
    assert [aip.transfer for aip in desk.announced] == ["first.tar", "update.tar"]


def test_an_update_does_not_overtake_when_the_store_comes_back(desk, signer):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OpenContainer, "lookup", raising(Unreachable("no route")))
        desk.offer(contents(signer), "first.tar")
    desk.offer(contents(signer, status="update"), "update.tar")
    desk.restart()
    desk.queue.work()
    assert [aip.transfer for aip in desk.announced] == ["first.tar", "update.tar"]
