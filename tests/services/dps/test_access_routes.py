"""The routes, parameters and status codes of the REST interface."""

import json
import os
import shutil
import uuid
from contextlib import closing
from urllib.parse import quote

import pytest

import sirf_core
from sirf_dps import durable, holdings
from sirf_dps.holdings import Form
from sirf_dps.homes import Report, Verdict
from tests.services.dps.reading_room import OTHER, ReadingRoom
from tests.services.dps.sips import CONTRACT

ODD = "a/b ?#%2F<ö>"
ROUTES = [
    ("GET", "search"),
    ("GET", "preserved/{aip}"),
    ("POST", "preserved/{aip}/disseminate"),
    ("GET", "disseminated/{dip}"),
    ("DELETE", "disseminated/{dip}"),
    ("GET", "disseminated/{dip}/download"),
    ("GET", "disseminated/{dip}/metadata"),
    ("GET", "disseminated/{dip}/history"),
    ("GET", "ingest/report/{objid}"),
    ("GET", "ingest/report/{objid}/{transfer}?type=xml"),
    ("GET", "statistics/overview"),
    ("GET", "/api/2.0/public_key/dip"),
]


@pytest.fixture(scope="module")
def filled(tmp_path_factory, signer):
    """Holds five AIPs and a DIP of anna's, and an AIP of bo's. No test changes that."""
    with closing(ReadingRoom(tmp_path_factory.mktemp("room"), signer)) as room:
        room.start().found()
        room.aips = [room.preserve(objid=f"id-{n}", title=f"Letter {n}") for n in range(4)]
        room.aips.append(room.preserve(objid="id-0", status="update"))
        room.foreign = room.preserve(objid="theirs", contract=OTHER)
        room.outcome(url := room.order(room.aips[0].id))
        first, dip = room.aips[0], url.rpartition("/")[2]
        room.names = {"aip": first.id, "dip": dip, "objid": "id-0", "transfer": first.transfer_id}
        yield room


@pytest.fixture
def room(tmp_path, signer):
    with closing(ReadingRoom(tmp_path, signer)) as room:
        yield room.start()


def failure(reply):
    """Return the status, and what a JSend failure says that it is about."""
    assert reply.headers["Content-Type"] == "application/json" and reply.json()["status"] == "fail"
    (about,) = reply.json()["data"]
    return reply.status_code, about


@pytest.mark.parametrize(("method", "route"), ROUTES)
def test_every_route_refuses_alike(filled, method, route):
    path = route.format(**filled.names)
    assert failure(filled.ask(path, method, user=None)) == (401, "message")
    assert failure(filled.ask(path, method, colour="red")) == (400, "colour")
    wrong = filled.ask(path, "PUT")
    assert failure(wrong) == (405, "message") and method in wrong.headers["Allow"]
    if not path.startswith("/"):
        assert failure(filled.ask(path, method, user="bo")) == (401, "message")
    if "{" in route:
        theirs = filled.ask(path, method, user="bo", contract=OTHER)
        unknown = filled.ask(route.format(**dict.fromkeys(filled.names, uuid.uuid4())), method)
        assert failure(theirs) == (404, "message") and theirs.text == unknown.text
        climbing = route.format(**dict.fromkeys(filled.names, "..%2F..%2Fusers%00"))
        assert failure(filled.ask(climbing, method)) == (404, "message")
    if method == "GET":
        right = filled.ask(path)
        assert right.status_code == 200 and "GET" in right.headers["Allow"]
        assert int(right.headers["Content-Length"]) == len(right.content)


def test_blocked_levels_and_unknown_routes(filled):
    below = ["", "preserved", "disseminated/", "ingest", "ingest/report", "statistics"]
    for path in ["/api/2.0", "/api/2.0/", "/api/2.0/public_key", f"/api/2.0/{CONTRACT}", *below]:
        assert failure(filled.ask(path)) == (400, "message"), path
        assert failure(filled.ask(path, user=None)) == (401, "message")
    assert failure(filled.ask("preserved", contract=OTHER)) == (401, "message")
    for path in ["/", "/api/2.01", "/api/3.0/x/search", "/api/2.0/public_key/search", "transfers"]:
        assert failure(filled.ask(path)) == (404, "message"), path


def test_a_wrong_value_is_named_by_its_parameter(filled):
    for query in ["limit=0", "limit=1001", "limit=", "limit=%D9%A3", "page=-1", "page=1&page=1"]:
        assert failure(filled.ask(f"search?{query}")) == (400, query.partition("=")[0])
    for query in ["q=%FF", "q=title:(", f"q={'(' * 900}a{')' * 900}"]:
        assert failure(filled.ask(f"search?{query}")) == (400, "q")
    assert filled.ask("search", limit="x").json()["data"] == {
        "limit": "Value can only be an integer in range 1-1000"
    }
    order = "preserved/{aip}/disseminate".format(**filled.names)
    for query in ["format=rar", "catalog=1.7.1", "catalog=1.6", "catalog=9.9", "catalog="]:
        assert failure(filled.ask(f"{order}?{query}", "POST")) == (400, query.partition("=")[0])
    report = "ingest/report/{objid}/{transfer}".format(**filled.names)
    assert failure(filled.ask(report, type="pdf")) == failure(filled.ask(report)) == (400, "type")
    assert failure(filled.ask(order, "POST", body=bytes(1001))) == (413, "message")
    assert len(filled.disseminated()) == 1


def test_results_lead_on_to_their_packages(filled):
    first, update = filled.data("search", q="mets_OBJID:ID-0")["results"]
    location = f"{filled.url}/api/2.0/{CONTRACT}/preserved/{filled.aips[0].id}"
    assert first == {
        "location": location,
        "createdate": "2026-03-17T09:00:00",
        "match": {"mets_OBJID": ["id-0"]},
        "id": filled.aips[0].id,
        "pkg_type": "AIP",
    }
    assert update["lastmoddate"] == "2026-04-01T10:00:00"
    assert filled.data(location) == {"disseminate": f"{location}/disseminate"}
    (dip,) = filled.data("search", q='title:"letter 0" AND pkg_type:DIP')["results"]
    assert dip["pkg_type"] == "DIP" and filled.data(dip["location"])["complete"] == "true"
    assert filled.found("title:nothing") == []
    assert filled.found(user="bo", contract=OTHER) == [filled.foreign.id]


def test_paging(filled):
    pages = [filled.data("search", q="pkg_type:AIP AND NOT title:a&b", limit=2)]
    while link := pages[-1]["links"].get("next"):
        pages.append(filled.data(link))
    assert [r["id"] for page in pages for r in page["results"]] == [a.id for a in filled.aips]
    assert [sorted(page["links"]) for page in pages] == [
        ["next", "self"],
        ["next", "prev", "previous", "self"],
        ["prev", "previous", "self"],
    ]
    assert filled.data(pages[2]["links"]["previous"]) == pages[1]
    assert "next" not in filled.data("search", limit=6)["links"]
    assert failure(filled.ask("search", limit=6, page=2)) == (404, "message")


def test_statistics(filled):
    figures = filled.data("statistics/overview")
    assert figures["key_figures"] == {"sips_accepted": 5, "objects_preserved": 10}
    used, available, total = figures["capacity"].values()
    assert used == sum(aip.size for aip in filled.aips) == total - available and available > 0


def test_reports_of_both_verdicts_under_an_odd_objid(room):
    report = Report(
        transfer_id="t-1",
        transfer="bad.zip",
        user="anna",
        verdict=Verdict.REJECTED,
        date="2026-03-16T00:00:00Z",
        contract=CONTRACT,
        objid=ODD,
    )
    for form in Form:
        durable.write(room.homes.path(report, form), f"no, in {form}".encode())
    room.homes.note(report)
    aip, listing = room.preserve(objid=ODD), f"ingest/report/{quote(ODD, safe='')}"
    rejected, accepted = results = room.data(listing)["results"]
    assert [(each["id"], each["status"], each["date"]) for each in results] == [
        ("t-1", "rejected", report.date),
        (aip.transfer_id, "accepted", aip.accepted),
    ]
    assert room.ask(listing, user="bo", contract=OTHER).status_code == 404
    assert room.ask(rejected["download"]["xml"]).text == "no, in xml"
    html, xml = (room.ask(accepted["download"][form]) for form in ("html", "xml"))
    assert html.text == "<html>yes</html>" and html.headers["Content-Type"].startswith("text/html")
    assert aip.id in xml.text and xml.headers["Content-Type"].startswith("text/xml")

    shutil.rmtree(room.homes.home("anna") / "rejected")
    assert room.data(listing)["results"] == [accepted]
    room.spoil(b"<html>yes")
    damaged = room.ask(accepted["download"]["html"])
    assert (damaged.status_code, damaged.json()["status"]) == (500, "error")
    assert "damaged" in damaged.json()["message"] and str(room.box) not in damaged.text


def test_requests_are_logged_unasked_with_their_queries(room):
    sent = len(room.ask("search", q="title:x").content)
    room.stop()
    line = json.loads((room.work / "access.log").read_text())
    assert (line["user"], line["query"], line["address"]) == ("anna", "q=title%3Ax", "127.0.0.1")
    assert (line["status"], line["sent"]) == (200, sent)


def test_a_search_past_its_time_is_refused(room):
    room.preserve()
    room.restart(search_time=1e-9)
    assert failure(room.ask("search", q="*e*")) == (400, "q")


def test_the_index_catches_up_with_what_it_was_never_told(room):
    gone, kept = room.preserve(objid="gone"), room.preserve(objid="kept")
    room.stop()
    missed, box = room.preserve(objid="missed", tell=False), room.vault.box()
    box.remove(box.lookup(f"{gone.place('records')}.json"), "withdrawn")
    assert room.start().found() == [kept.id, missed.id]
    assert room.data("statistics/overview")["key_figures"]["sips_accepted"] == 2


def test_an_aip_whose_files_are_all_removed_is_gone(room):
    gone, kept = room.preserve(objid="gone"), room.preserve(objid="kept")
    sirf_core.rm(room.box, f"dps/{CONTRACT}/packages/gone", "withdrawn")
    assert room.ask(f"preserved/{gone.id}").status_code == 404
    assert room.ask("ingest/report/gone").status_code == 404
    for anew in (False, True):
        room.restart(rebuild_index=anew)
        assert room.found() == [kept.id] and "incomplete" not in room.data("search")


@pytest.mark.parametrize("in_its_place", [lambda _: None, os.mkdir, sirf_core.init])
def test_an_absent_container_gives_503(room, in_its_place):
    aip, away = room.preserve(), room.box.with_name("away")
    room.found()
    room.box.rename(away)
    in_its_place(room.box)
    for path in (f"preserved/{aip.id}", "ingest/report/one", "statistics/overview"):
        assert room.ask(path).status_code == 503, path
    shutil.rmtree(room.box, ignore_errors=True)
    away.rename(room.box)
    assert room.ask(f"preserved/{aip.id}").ok


def test_the_index_is_made_anew_from_the_container(room):
    aip = room.preserve(title="Findable")
    room.outcome(url := room.order(aip.id))
    both, index = {aip.id, url.rpartition("/")[2]}, room.work / "index/search.sqlite"
    index.unlink()
    assert set(room.found("title:findable")) == both
    room.stop()
    index.write_bytes(index.read_bytes()[:4096].ljust(index.stat().st_size, b"\xff"))
    assert set(room.start().found("title:findable")) == both
    room.spoil(b"Findable")
    room.restart(rebuild_index=True)
    assert room.found("title:findable AND pkg_type:AIP") == []


def test_search_says_when_it_is_behind_and_statistics_are_right_meanwhile(room, monkeypatch):
    def unreadable(*_):
        raise OSError("the disk is away")

    room.found()
    monkeypatch.setattr(holdings, "mets", unreadable)
    aip = room.preserve()
    assert room.data("search")["incomplete"] == "The index is catching up."
    assert room.data("statistics/overview")["key_figures"]["sips_accepted"] == 1
    monkeypatch.undo()
    room.access.accepted(aip)
    assert [result["id"] for result in room.data("search")["results"]] == [aip.id]


def test_a_damaged_mets_hides_no_package_and_is_read_once_it_is_mended(room):
    room.stop()
    damaged = room.preserve(objid="damaged", title="Unlucky", tell=False)
    sound = room.preserve(objid="sound", tell=False)
    mend = room.spoil(b"Unlucky")
    assert room.start().found("OBJID:damaged OR title:letter") == [damaged.id, sound.id]
    assert "1 of the packages could not be read" in room.data("search")["incomplete"]
    assert "incomplete" not in room.data("search", user="bo", contract=OTHER)
    mend()
    room.restart()
    assert room.found("title:unlucky") == [damaged.id] and "incomplete" not in room.data("search")
