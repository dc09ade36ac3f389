"""What an accepted SIP becomes, and what its reports say."""

import os
import re
import threading
import time
import unicodedata
from urllib.parse import unquote

import lxml.html
import pytest

import sirf_core
from sirf_core.errors import Damaged
from sirf_dps import holdings
from sirf_dps.holdings import Form
from sirf_dps.ingest.expiry import expire
from tests.services.dps.desk import eventually
from tests.services.dps.sips import CONTRACT, FILES, contents, mets_of

DAY = 86400


@pytest.mark.parametrize("name", ["sip.tar", "sip.zip", "sip.tar.gz"])
def test_a_sound_sip_is_stored_as_it_came(desk, signer, name):
    members = contents(signer, {**FILES, "data/sub/large.bin": os.urandom(1 << 20) * 3})
    report = desk.send(members, name)
    (aip,) = desk.aips()
    assert desk.stored(aip) == members
    assert (aip.objid, aip.user, aip.transfer, aip.objects) == ("package-1", "anna", name, 3)
    assert desk.announced == [aip]
    assert report.ids("aip") == [aip.id]
    assert report.path.parent == desk.home / "accepted" / aip.accepted[:10] / name
    assert holdings.report(desk.box, aip, Form.XML) == report.path.read_bytes()
    assert holdings.report(desk.box, aip, Form.HTML).decode() == report.html
    assert holdings.find(desk.box, CONTRACT, aip.id) == aip
    assert holdings.find(desk.box, "another", aip.id) is None


def test_an_aip_is_one_commit_and_needs_no_service_to_be_read(desk, signer, tmp_path):
    desk.send(contents(signer))
    (aip,) = desk.aips()
    assert len({entry.checked_in for entry in desk.box.beneath("dps")}) == 1
    desk.vault.close()
    assert sirf_core.get(desk.location, to=tmp_path / "out").exit_code == 0
    top = tmp_path / "out/dps" / CONTRACT
    letter = top / f"packages/package-1/1_{aip.id}/data/letter.txt"
    assert letter.read_bytes() == FILES["data/letter.txt"]
    assert '"user": "anna"' in (top / f"records/package-1/1_{aip.id}.json").read_text()


def test_the_report_has_the_objects_events_and_agents_of_annex_a(desk, signer):
    report = desk.send(contents(signer))
    names = ["sip.tar", "signature.sig", "mets.xml", *FILES, "sip.tar"]
    assert report.texts("//p:originalName") == names
    stated = ["package-1", CONTRACT, "object-0", "object-1"]
    assert report.texts("//p:dependencyIdentifierValue") == stated
    assert list(report.events("success")) == [
        "Transfer of submission information package",
        "Unpacking of the submission information package",
        "Submission information package digital signature validation",
        "Validation of service contract properties",
        "Additional METS validation of required features",
        "Fixity check of digital objects in submission information package",
        "Validation compilation of submission information package",
        "Creation of archival information package",
        "Preservation responsibility change to the digital preservation system",
    ]
    assert report.texts("p:agent[p:agentType='organization']/p:agentName") == ["anna"]
    sip, signature, mets, aip = (report.ids(k)[0] for k in ("sip", "signature", "mets", "aip"))
    linked = [sip, sip, signature, sip, mets, sip, sip, aip, sip]
    assert report.texts("//p:linkingObjectIdentifierValue") == linked
    agents = set(report.texts("//p:agentIdentifierValue"))
    assert set(report.texts("//p:linkingAgentIdentifierValue")) == agents


def test_a_check_that_did_not_run_is_named_as_such(desk, signer):
    report = desk.send(contents(signer))
    passed = report.events("success")
    for check in ("Virus check of", "METS schema validation", "Digital object validation"):
        assert not any(detail.startswith(check) for detail in passed)
        assert f"Not run: {check}" in "".join(passed.values())
        assert f"<li>{check}" in report.html


def test_an_update_is_a_new_aip_that_is_linked_to_the_old(desk, signer):
    old, new = contents(signer), contents(signer, {"data/letter.txt": b"P.S."}, status="update")
    desk.send(old)
    desk.send(contents(signer, objid="package-10"))
    report = desk.send(new)
    first, second = holdings.versions(desk.box, CONTRACT, "package-1")
    assert (first.previous, second.previous, second.number) == (None, first.id, 2)
    assert (desk.stored(first), desk.stored(second)) == (old, new)
    assert f"updates the AIP {first.id}" in report.html
    (record,) = desk.box.lookup(second.id)
    assert [(link.role, link.value) for link in record.relations] == [("updates", first.id)]


def test_an_objid_that_comes_again_unmarked_is_kept_and_the_report_says_so(desk, signer):
    assert "but this is the first" in desk.send(contents(signer, status="update")).html
    assert "is not marked as an update" in desk.send(contents(signer)).html
    assert [aip.number for aip in desk.aips()] == [1, 2]


@pytest.mark.parametrize("kinds", [["packages"], ["records"], ["packages", "reports", "records"]])
def test_the_number_of_a_removed_aip_is_not_given_again(desk, signer, kinds):
    desk.send(contents(signer))
    desk.send(contents(signer))
    first, second = desk.aips()
    names = [second.record if kind == "records" else second.place(kind) for kind in kinds]
    sirf_core.rm(desk.location, names, "withdrawn")
    desk.send(contents(signer))
    assert [(aip.number, aip.previous) for aip in desk.aips()] == [(1, None), (3, first.id)]


@pytest.mark.parametrize("paths", [["a+b.txt", "a b.txt"], ["./ä+b", "./ä b"], ["a%20b", "a b"]])
def test_plain_paths_that_a_decoder_would_confuse(desk, signer, paths):
    files = {path: path.encode() for path in paths}
    mets = re.sub('file://([^"]*)', lambda found: unquote(found[1]), mets_of(files).decode())
    assert desk.send(contents(signer, files, mets=mets.encode())).verdict == "accepted"


def test_only_max_mets_limits_a_text(desk, signer):
    assert desk.send(contents(signer, title="x" * 11_000_000)).verdict == "accepted"


def test_an_aip_with_a_removed_file_does_not_seem_whole(desk, signer):
    desk.send(contents(signer))
    (aip,) = desk.aips()
    desk.box.remove(desk.box.lookup(f"{aip.place('packages')}/mets.xml"), "a test")
    assert "mets.xml" in dict(holdings.files(desk.box, aip))
    with pytest.raises(Damaged, match="has been removed"):
        holdings.mets(desk.box, aip)


@pytest.mark.parametrize(
    ("path", "href"),
    [
        ("data/a b.txt", "file://data/a+b.txt"),
        ("data/a b.txt", "data/a%20b.txt"),
        ("data/a+b.txt", "file://data/a+b.txt"),
        ("data/100%25.txt", "file://data/100%25.txt"),
        ("data/työ.txt", "file://./data/työ.txt"),
    ],
)
def test_a_path_may_be_written_in_any_of_the_usual_ways(desk, signer, path, href):
    mets = mets_of({"x": b"text"}).replace(b"file://x", href.encode())
    assert desk.send(contents(signer, {f"./{path}": b"text"}, mets=mets)).verdict == "accepted"
    assert desk.stored(desk.aips()[0])[path] == b"text"


@pytest.mark.parametrize("packed", [unicodedata.normalize("NFD", "työ.txt"), "ty\udc94.txt"])
def test_a_name_from_a_mac_or_from_dos_is_stored_as_mets_spells_it(desk, signer, packed):
    desk.send(contents(signer, {packed: b"text"}, mets=mets_of({"työ.txt": b"text"})))
    assert desk.stored(desk.aips()[0])["työ.txt"] == b"text"


@pytest.mark.parametrize("is_sound", [True, False])
def test_names_stay_text(desk, signer, is_sound):
    markup = "<script>alert('&amp;')<\\script>]]>{{7*7}}"
    files = {f"data/{markup}": b"1", "data/bell\a\n\udcff": b"2"}
    members = contents(signer, files, objid=f"../../{markup}")
    report = desk.send(
        members if is_sound else {**members, f"more{markup}": b""}, f"{markup}\a.tar"
    )
    assert report.verdict == ("accepted" if is_sound else "rejected")
    shown = {f"{markup}\\x07.tar", f"data/{markup}", "data/bell\\x07\\x0a\\xff"}
    assert shown <= set(report.texts("//p:originalName"))
    page = lxml.html.fromstring(report.html)
    assert not page.xpath("//script")
    assert all(name in page.text_content() for name in shown)
    (found,) = desk.homes.reports(CONTRACT, f"../../{markup}")
    assert desk.homes.path(found, Form.XML) == report.path
    assert [desk.stored(aip) for aip in desk.aips()] == ([members] if is_sound else [])


def test_a_transfer_with_the_longest_name_gets_its_report(desk):
    assert desk.send(b"no archive", "\a" * 255).path.parent.name == ("\\x07" * 64)[:255]


def test_reports_and_rejected_sips_expire_and_aips_do_not(desk, signer):
    desk.send(contents(signer), "good.tar")
    desk.send({**contents(signer), "unlisted": b""}, "bad.tar")
    (desk.transfer / "slow.tar.part").touch()

    def left_after(days):
        files = [path for path in desk.home.rglob("*") if path.is_file()]
        for path in files:
            os.utime(path, (time.time() - days * DAY,) * 2)
        expire(desk.homes, desk.rules)
        return sorted(path.suffix for path in files if path.exists())

    assert left_after(9.9) == [".html", ".html", ".part", ".tar", ".xml", ".xml"]
    assert left_after(10.1) == left_after(19.9) == [".html", ".html", ".part", ".xml", ".xml"]
    assert len(desk.homes.reports(CONTRACT, "package-1")) == 2
    assert left_after(20.1) == [".part"]
    assert [path.name for path in desk.home.glob("*/*")] == ["slow.tar.part"]
    assert not os.listdir(desk.homes.private("reports"))
    assert holdings.report(desk.box, desk.aips()[0], Form.XML).startswith(b"<?xml")


def test_a_running_service_clears_what_has_expired(desk):
    desk.send(b"no archive")
    desk.restart(keep_reports=0.1, keep_rejected=0.1)
    running = threading.Thread(target=desk.queue.run)
    running.start()
    try:
        eventually(lambda: not os.listdir(desk.home / "rejected"))
    finally:
        desk.stop.set()
        running.join()
    assert not desk.reports()


def test_a_rejected_sip_has_its_ten_days_however_old_its_file_is(desk):
    (desk.transfer / "old.tar").touch()
    os.utime(desk.transfer / "old.tar", (0, 0))
    desk.queue.work()
    expire(desk.homes, desk.rules)
    assert len(list(desk.home.glob("rejected/*/old.tar/*/old.tar"))) == 1
