"""What the service does when the authority, the store or the process itself fails."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import requests

import sirf_core
from sirf_core.errors import Refused, Unreachable
from sirf_etsi import digest_lists, stamper
from sirf_etsi.holdings import holdings
from sirf_etsi.profiles import DIGESTS, STORAGE
from sirf_folder import FolderStore
from sirf_ltfs.tape import format_image
from tests.boxes import snapshot
from tests.encrypting import audit
from tests.protecting import covered_in
from tests.servers.etsi_server import EtsiServer
from tests.servers.tsa import Authority
from tests.services.etsi.clients import PASSWORD, Client, Running, digest_list, po
from tests.services.etsi.large import FORMS, round_trip
from tests.support import sirf


def soon(test):
    give_up = time.monotonic() + 30
    while not (found := test()) and time.monotonic() < give_up:
        time.sleep(0.02)
    return found


def names(box):
    return [entry.name for entry in sirf_core.ls(box)]


def test_preserving_goes_on_without_the_authority_and_a_restart_stamps_the_rest(in_memory, users):
    box = in_memory / "box"
    with Authority(in_memory / "tsa") as tsa:
        tsa.stop()
        with Running(box, users, tsa) as etsi:
            poid = etsi.alice.preserve(b"deed")
            listed = etsi.alice.preserve(digest_list(b"unseen"), profile=DIGESTS)
            waiting = etsi.alice.call("RetrievePO", None, poId=listed)
            assert waiting["result"]["maj"].endswith(":Pending") and waiting["po"] == []
            partly = "requestOnlyPartlySuccessful"
            assert etsi.alice.fetch(poid, "POwithEmbeddedEvidence", partly) == [b"deed"]
        tsa.start()
        with Running(box, users, tsa) as etsi:
            assert soon(lambda: f"etsi/alice/{listed}/v1/0001.ers" in names(box))
            for each, data in ((poid, b"deed"), (listed, b"unseen")):
                (record,) = etsi.alice.fetch(each, "Evidence")
                assert sirf_core.check_evidence(record, [data], trust=tsa.ca).exit_code == 0


def test_a_silent_authority_holds_up_no_call(in_memory, users, monkeypatch):
    monkeypatch.setattr(stamper, "_PATIENCE", 0.2)
    may_answer = threading.Event()
    with Authority(in_memory / "tsa") as tsa, Running(in_memory / "box", users, tsa) as etsi:
        respond = tsa.respond
        tsa.respond = lambda *request: may_answer.wait(30) and respond(*request)
        poids = [etsi.alice.preserve(b"%d" % number) for number in range(3)]
        for poid in poids:
            assert etsi.alice.fetch(poid, "Evidence", "requestOnlyPartlySuccessful") == []
        etsi.alice.call("DeletePO", poId=poids[2], mod="OnlySubDOs")
        may_answer.set()
        (record,) = soon(lambda: etsi.alice.fetch(poids[2], "Evidence", None))
        assert sirf_core.check_evidence(record, [b"2"], trust=tsa.ca).exit_code == 0


def test_many_objects_share_a_token_and_reading_asks_for_none(in_memory, users):
    with Authority(in_memory / "tsa") as tsa:
        with Running(in_memory / "box", users, tsa, stamp_every=3600) as etsi:
            poids = [etsi.alice.preserve(b"%d" % number) for number in range(10)]
        assert tsa.requests == 1
        with Running(in_memory / "box", users, tsa) as etsi:
            assert all(etsi.alice.fetch(poid, "Evidence") for poid in poids)
        assert tsa.requests == 1


def test_a_digest_list_goes_only_when_it_is_overdue_fetched_and_not_held(etsi, alice, monkeypatch):
    gone, unfetched, held = (alice.preserve(digest_list(b"x"), profile=DIGESTS) for _ in range(3))
    assert alice.fetch(gone, "Evidence") and alice.fetch(held, "Evidence")
    sirf_core.hold(etsi.box, f"etsi/alice/{held}", "case")
    box = etsi.service._vault.box()
    assert not any(map(digest_lists.is_overdue, holdings(box)))
    monkeypatch.setattr(digest_lists, "RETENTION_DAYS", -1)
    digest_lists.expire(box, list(etsi.service._upkeep._overdue_lists(box)))
    assert alice.call("Search", fi=f"profile={DIGESTS}")["poId"] == [unfetched, held]
    assert alice.trace(gone)[-1]["op"] == "Expiry"


def failing_once(monkeypatch, name):
    def fail(*_):
        monkeypatch.setattr(FolderStore, name, real)
        raise Unreachable("the disk failed")

    real = getattr(FolderStore, name)
    monkeypatch.setattr(FolderStore, name, fail)


def test_a_failed_write_is_no_success_and_the_service_goes_on(alice, monkeypatch):
    poid = alice.preserve(b"before")
    alice.fetch(poid, "Evidence")  # after which the stamper is idle
    failing_once(monkeypatch, "sync")
    assert "poId" not in alice.call(
        "PreservePO", "externalServiceUnavailable", pro=STORAGE, po=[po(b"")]
    )
    assert alice.fetch(poid) + alice.fetch(alice.preserve(b"after")) == [b"before", b"after"]


def test_asking_again_finishes_an_erasure_that_was_cut_off(etsi, alice, monkeypatch):
    poid = alice.preserve(b"secret")
    (entry,) = sirf_core.ls(etsi.box, f"etsi/alice/{poid}/v1")
    failing_once(monkeypatch, "delete")
    alice.call("DeletePO", "internalError", poId=poid)
    assert (etsi.box / entry.key).exists()
    alice.call("DeletePO", "unknownPOID", poId=poid)
    assert not (etsi.box / entry.key).exists()


def test_a_finalized_copy_still_gives_objects_evidence_and_traces(
    etsi, alice, users, tsa, in_memory
):
    poid = alice.preserve(b"deed")
    before = alice.fetch(poid, "POwithDetachedEvidence")
    sirf_core.copy(etsi.box, copy := in_memory / "copy")
    sirf_core.finalize(copy)
    with Running(copy, users, tsa) as other:
        partly = "requestOnlyPartlySuccessful"
        assert other.alice.fetch(poid, "POwithDetachedEvidence", partly) == before
        steps = other.alice.call("RetrieveTrace", partly, poId=poid)["trace"]["event"]
        assert [step["op"] for step in steps] == ["PreservePO", "RetrievePO", "replication"]
        other.alice.call("PreservePO", "noPermission", pro=STORAGE, po=[po(b"late")])
        other.alice.call("DeletePO", "noPermission", poId=poid)


@pytest.mark.parametrize("box", ["cdmi"], indirect=True)
def test_the_container_may_be_on_a_server(box, users, tsa):
    with Running(box, users, tsa) as etsi:
        poid = etsi.alice.preserve(b"deed")
        data, record = etsi.alice.fetch(poid, "POwithDetachedEvidence")
        assert sirf_core.check_evidence(record, [b"deed", data], trust=tsa.ca).exit_code == 0
        etsi.alice.call("DeletePO", poId=poid)
        assert len(etsi.alice.trace(poid)) == 3
    assert (names(box), sirf_core.verify(box).findings) == ([], [])


def test_a_tape_is_refused_at_the_start(tmp_path, users, tsa):
    format_image(blank := tmp_path / "blank")
    before = snapshot(blank)
    for tape in (blank, tmp_path / "absent"):
        with pytest.raises(Refused, match="one stream"):
            Running(f"ltfs-image:{tape}", users, tsa)
    assert snapshot(blank) == before and not (tmp_path / "absent").exists()


def test_a_start_that_fails_on_its_port_makes_no_container(tmp_path, users, tsa):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = EtsiServer(tmp_path, tsa, users, port=taken.getsockname()[1])
        with pytest.raises(RuntimeError, match="the port is in use"):
            server.start()
    assert not server.box.exists()


@pytest.mark.slow
def test_commands_work_under_load_and_a_kill_loses_nothing_acknowledged(in_memory, users, tsa):
    server, acknowledged, is_dying = EtsiServer(in_memory, tsa, users), {}, threading.Event()

    def keep_preserving(_):
        with Client(server.url, "alice") as client, suppress(requests.RequestException):
            while True:
                data = os.urandom(2000)
                acknowledged[client.preserve(data)] = data
                time.sleep(0 if is_dying.is_set() else 0.2 * (len(acknowledged) > 150))
        assert is_dying.is_set()

    with server, ThreadPoolExecutor(8) as pool:
        try:
            clients = pool.map(keep_preserving, range(8))
            assert soon(lambda: len(acknowledged) > 20)
            early = dict(acknowledged)
            sirf("verify", server.box)
            sirf("copy", server.box, in_memory / "copy")
            sirf("get", server.box, "--to", in_memory / "got")
            is_dying.set()
            so_far = len(acknowledged)
            assert soon(lambda: len(acknowledged) > so_far + 30)
        finally:
            is_dying.set()
            server.kill()
        list(clients)
    for poid, data in early.items():
        assert (in_memory / f"got/etsi/alice/{poid}/v1/0001.txt").read_bytes() == data
    assert {f"etsi/alice/{poid}/v1.json" for poid in early} <= set(names(in_memory / "copy"))

    with server, Client(server.url, "alice") as client:
        assert acknowledged.keys() <= set(client.call("Search")["poId"])
        for poid in list(acknowledged)[-20:]:
            data, record = client.fetch(poid, "POwithDetachedEvidence")
            assert (
                sirf_core.check_evidence(record, [acknowledged[poid]], trust=tsa.ca).exit_code == 0
            )
            assert data == acknowledged[poid]
    assert server.process.returncode == 0
    assert sirf_core.verify(server.box).findings == []


@pytest.mark.slow
def test_memory_does_not_grow_with_an_object(in_memory, users, tsa):
    with EtsiServer(in_memory, tsa, users, "--stamp-every", "0") as server:
        round_trip(server.url, ("alice", PASSWORD), "JSON", 1000)
        before = server.peak_memory()
        for form in FORMS:
            round_trip(server.url, ("alice", PASSWORD), form, 36 << 20)
        assert server.peak_memory() - before < 24 << 20


@pytest.mark.slow
def test_options_of_no_use_are_refused_before_a_container_is_made(tmp_path, users, tsa):
    command = ("serve", "etsi", tmp_path / "box", "--users", users, "--listen", "127.0.0.1:0")
    assert "must be a URL" in sirf(*command, "--tsa", "tsa.example", code=2).stderr
    assert "no certificate" in sirf(*command, "--tsa", tsa.url, "--trust", users, code=2).stderr
    assert not (tmp_path / "box").exists()


def test_an_encrypted_container_with_parity_is_served(in_memory, users, tsa, age_key):
    sirf_core.init(box := in_memory / "box", encrypt_to=age_key.recipient)
    sirf_core.parity(box, "5%")
    with Running(box, users, tsa) as etsi:
        poid = etsi.alice.preserve(b"a secret deed")
        assert etsi.alice.fetch(poid, "PO") == [b"a secret deed"]
    assert not any(b"secret" in data or b"alice" in data for data in snapshot(box).values())
    assert sirf_core.verify(box).findings == audit(box).findings == []
    assert covered_in(snapshot(box)) >= {entry.key for entry in sirf_core.ls(box) if entry.size}
