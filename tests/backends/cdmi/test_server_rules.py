"""The server's own metadata, retention and holds, and what CDMI 2.0 leaves to it."""

import pytest

import sirf_core
from sirf_cdmi.probe import probe
from sirf_core.errors import Refused, Unreachable, Unsupported
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.backends.cdmi.support import created, plant
from tests.boxes import content, entry, flip, snapshot
from tests.servers.cdmi.messages import CONTAINER, json_reply

pytestmark = pytest.mark.slow

THEIRS = {
    "cdmi_acl": [{"acetype": "ALLOW", "identifier": "keepers", "acemask": "ALL_PERMS"}],
    "cdmi_data_redundancy": "3",
    "owner": "registry",
}
PERIOD = "2020-01-01T00:00:00.000000Z/2090-01-01T00:00:00.000000Z"


def made_by_others(server, metadata):
    plant(server, box := server.location(), [])
    server.node(box).metadata = dict(metadata)
    return box


@pytest.mark.parametrize("mode", ["1.1", "2.0", "cdmi-proxy"])
def test_add_keeps_the_containers_metadata(start_cdmi, source, mode):
    server = start_cdmi(mode)
    sirf_core.add(box := made_by_others(server, THEIRS), source)
    assert server.node(box).metadata.items() >= {"sirfLevel": "1"}.items()
    assert {name: server.node(box).metadata.get(name) for name in THEIRS} == THEIRS


def test_metadata_that_is_not_shown_is_not_replaced(start_cdmi):
    server = start_cdmi("cdmi-proxy")
    with open_store(box := made_by_others(server, THEIRS)) as store:
        store.create()
        server.inject(json_reply(200, CONTAINER, {"objectType": CONTAINER}), "GET", r"\?metadata")
        store.set_metadata(None, {"sirfLevel": "1"})
    assert server.node(box).metadata == THEIRS


def test_a_replaced_object_keeps_its_access_rules(start_cdmi):
    server = start_cdmi(plain_put_wipes_metadata=True)
    with created(server) as store:
        store.put("catalog.json", b"old")
        server.node(store.location, "catalog.json").metadata = dict(THEIRS)
        store.put("catalog.json", b"new", atomic=True)
        assert server.node(store.location, "catalog.json").metadata == THEIRS


@pytest.mark.parametrize("most_children", [None, 1000])
def test_a_listing_in_varying_order_is_whole_or_an_error(start_cdmi, monkeypatch, most_children):
    monkeypatch.setenv("SIRF_RETRIES", "1")
    server = start_cdmi("2.0", shuffles_listings=True, most_children=most_children)
    wanted = [f"k{number:04}" for number in range(1500)]
    plant(server, box := server.location(), wanted)
    with open_store(box) as store:
        if most_children:
            with pytest.raises(Unreachable, match="do not keep one order"):
                list(store.list())
        else:
            assert sorted(store.list()) == wanted


def test_a_new_object_may_take_seconds_to_show(start_cdmi):
    with created(start_cdmi("2.0", shows_after=3)) as store:
        store.put("a", b"value", metadata={"sirf-size": "5"})
        assert read(store, "a") == b"value"


def test_a_server_that_makes_no_containers_is_told_so(start_cdmi):
    report = probe(start_cdmi(no_containers=True).location())
    assert (report.usable, [check.name for check in report.checks]) == (False, ["containers"])
    with pytest.raises(Refused, match="cannot make a container") as raised:
        sirf_core.init(report.location)
    assert "probe" not in str(raised.value)


@pytest.mark.parametrize("mode", ["1.1", "2.0"])
def test_the_server_enforces_retention_and_holds(start_cdmi, source, mode):
    server = start_cdmi(mode)
    sirf_core.add(box := server.location(), source)
    assert sirf_core.retain(box, "docs/a.txt", "2090-01-01", lock=True).locked == 1
    assert sirf_core.retain(box, "docs/a.txt", "2091-01-01", lock=True).locked == 1
    assert sirf_core.hold(box, "docs/b.txt", "case", lock=True).locked == 1
    for name in ("docs/a.txt", "docs/b.txt"):
        assert server.node(box, entry(box, name).key).is_protected(deleting=True)
    (finding,) = sirf_core.release(box, "docs/b.txt", "case", lock=True).findings
    assert "ask the server's operator" in finding.detail
    before = snapshot(box)
    with pytest.raises(Refused, match="the store refuses, since it is under the hold case"):
        sirf_core.rm(box, "docs/b.txt", "test")
    assert snapshot(box) == before


def test_a_retained_object_is_mended_beside_itself(start_cdmi, source, tmp_path):
    server = start_cdmi()
    sirf_core.add(box := server.location(), source)
    sirf_core.copy(box, tmp_path / "copy")
    flip(box, "docs/a.txt")
    sirf_core.retain(box, "docs/a.txt", "2090-01-01", lock=True)
    assert sirf_core.repair(box, tmp_path / "copy").exit_code == 0
    assert content(box, "docs/a.txt") == b"alpha"
    assert server.node(box, entry(box, "docs/a.txt").key).is_protected(deleting=True)
    (old,) = sirf_core.gc(box, delete=True, grace="0").leftovers
    assert (old.status, "retained until" in old.detail) == ("kept", True)


@pytest.mark.parametrize("mode", ["cdmi-proxy", "onedata"])
def test_a_server_that_would_only_echo_a_lock_is_refused(start_cdmi, source, mode):
    sirf_core.add(box := start_cdmi(mode).location(), source)
    with pytest.raises(Unsupported, match="does not offer retention"):
        sirf_core.retain(box, "docs", "1y", lock=True)
    assert entry(box, "docs/a.txt").retain_until is None


def test_capabilities_are_those_that_an_object_points_to(start_cdmi, source):
    own = {"container": {"cdmi_list_children": "true"}, "dataobject": {"cdmi_read_value": "true"}}
    sirf_core.add(box := start_cdmi("2.0", own_capabilities=own).location(), source)
    assert probe(box, write=False).offer.container == own["container"]
    with pytest.raises(Unsupported, match="does not offer holds"):
        sirf_core.hold(box, "docs", "case", lock=True)


def test_a_container_that_the_server_will_delete_is_not_called_good(start_cdmi, source):
    server = start_cdmi()
    doomed = {"cdmi_retention_period": PERIOD, "cdmi_retention_autodelete": "true"}
    with pytest.raises(Refused, match="cannot be written"):
        sirf_core.add(made_by_others(server, doomed), source)
    sirf_core.add(box := server.location(), source)
    server.node(box).metadata |= doomed
    (finding,) = sirf_core.verify(box).findings
    assert "is to delete all of it at 2090-01-01" in finding.detail


def test_a_held_container_is_read_only(start_cdmi, source):
    server = start_cdmi()
    sirf_core.add(box := server.location(), source)
    server.node(box).metadata["cdmi_hold_id"] = ["case"]
    with pytest.raises(Refused, match="under the hold case"):
        sirf_core.add(box, source, name="again")
    assert sirf_core.verify(box).exit_code == 0


def test_a_conflict_over_a_hold_is_not_taken_for_a_busy_server(start_cdmi):
    server = start_cdmi(protected_status=409)
    with created(server) as store:
        store.put("a", b"value")
        server.node(store.location, "a").metadata["cdmi_hold_id"] = ["case"]
        for change in (lambda: store.delete("a"), lambda: store.put("a", b"other")):
            with pytest.raises(Refused, match="under the hold case"):
                change()
