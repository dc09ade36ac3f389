"""What clients are told when a POID's files are damaged, removed or forked."""

import pytest

import sirf_core
from sirf_etsi.profiles import DIGESTS
from tests.boxes import flip
from tests.servers.tsa import Authority
from tests.services.etsi.clients import RECORD, Running, data_of, digest_list, po

PARTLY = "requestOnlyPartlySuccessful"


def two_versions(client):
    poid = client.preserve(po(b"one", id="a"))
    client.call("UpdatePOC", poId=poid, deltaPoc=[po(b"two", id="b")])
    return poid, f"etsi/alice/{poid}"


def objects_left(box, folder):
    return [
        entry.name
        for entry in sirf_core.ls(box)
        if entry.name.startswith(f"{folder}/v") and entry.name.endswith(".txt")
    ]


def said(reply):
    return reply["result"]["msg"]["value"]


@pytest.mark.parametrize("manifests", [["v1"], ["v2"], ["v1", "v2"]])
@pytest.mark.parametrize("how", ["removed", "damaged"])
def test_a_manifest_that_is_gone_hides_no_object(etsi, alice, how, manifests):
    poid, folder = two_versions(alice)
    for name in (f"{folder}/{version}.json" for version in manifests):
        sirf_core.rm(etsi.box, name, "a slip") if how == "removed" else flip(etsi.box, name)
    reply = alice.call("RetrievePO", PARTLY, poId=poid, sor="PO", versionId=["all"])
    assert reply["po"] == [po(b"one", id="a"), po(b"two", id="b")]
    assert f"manifest of {manifests[0]}" in said(reply)
    first = PARTLY if "v1" in manifests else "Success"
    assert alice.fetch(poid, "PO", first, versionId=["v1"]) == [b"one"]
    alice.call("UpdatePOC", PARTLY, poId=poid, deltaPoc=[po(b"three")])
    assert alice.fetch(poid, "PO", PARTLY) == [b"one", b"two", b"three"]
    alice.call("DeletePO", poId=poid, mod="OnlySubDOs")
    assert objects_left(etsi.box, folder) == []


def test_both_sides_of_a_fork_are_given_and_erased(in_memory, users, tsa):
    with Running(box := in_memory / "box", users, tsa) as etsi:
        poid, folder = two_versions(etsi.alice)
        sirf_core.copy(box, copy := in_memory / "copy")
        with Running(copy, users, tsa) as other:
            other.alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"there")])
        etsi.alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"here")])
        sirf_core.copy(copy, box)
        assert etsi.alice.fetch(poid, "PO", PARTLY) == [b"one", b"two", b"there", b"here"]
        etsi.alice.call("DeletePO", poId=poid, mod="OnlySubDOs")
    assert objects_left(box, folder) == []


def test_only_what_is_surely_the_clients_is_erased_without_a_manifest(etsi, alice):
    poid, folder = two_versions(alice)
    with sirf_core.keep_open(etsi.box) as box, box.commit() as commit:
        commit.add(unknown := f"{folder}/v2/0002.txt", b"of unknown origin")
    sirf_core.rm(etsi.box, f"{folder}/v2.json", "a slip")
    assert "v2-0002" in said(alice.call("DeletePO", PARTLY, poId=poid, mod="OnlySubDOs"))
    assert objects_left(etsi.box, folder) == [unknown]


def test_evidence_comes_with_a_warning_while_an_earlier_stamp_is_damaged(
    in_memory, users, tsa, caplog
):
    with Running(box := in_memory / "box", users, tsa) as etsi:
        poid = etsi.alice.preserve(b"deed")
        before = etsi.alice.fetch(poid, "Evidence")
    sirf_core.copy(box, copy := in_memory / "copy")
    (stamp,) = box.rglob("evidence-*")
    with Running(box, users, tsa) as etsi:
        etsi.service._stamper.await_round()  # or else the first might meet the loss
        stamp.unlink()
        assert etsi.alice.fetch(poid, "POwithDetachedEvidence", PARTLY) == [b"deed"]
        assert etsi.alice.fetch(etsi.alice.preserve(b"new"), "Evidence")  # which stamps both
        assert "too late a time" in caplog.text
        reply = etsi.alice.call("RetrievePO", PARTLY, poId=poid)
        assert "earlier evidence" in said(reply) and data_of(reply["po"][0]).startswith(b"PK")
        sirf_core.repair(box, [copy])
        assert etsi.alice.fetch(poid, "Evidence") == before


def test_what_came_just_before_finalizing_is_stamped_or_said_not_to_be(in_memory, users):
    with Authority(in_memory / "tsa") as tsa:
        tsa.stop()
        with Running(box := in_memory / "box", users, tsa) as etsi:
            poid = etsi.alice.preserve(b"deed")
            listed = etsi.alice.preserve(digest_list(b"unseen"), profile=DIGESTS)
            sirf_core.finalize(box)
            tsa.start()
            etsi.service._stamper.await_round()
            assert len(etsi.alice.fetch(poid, "Evidence", PARTLY)) == 1
            assert "no evidence" in said(
                etsi.alice.call("RetrievePO", "internalError", poId=listed)
            )
        assert tsa.requests == 1


def test_a_validation_that_cannot_be_made_says_why_and_is_traced(alice):
    poid, _ = two_versions(alice)
    evidence = po(alice.fetch(poid, "Evidence")[0], formatId=RECORD, poId=poid)
    (asic,) = alice.fetch(poid, "POwithEmbeddedEvidence")
    reply = alice.call("ValidateEvidence", "notSupported", ev=evidence, po=[po(asic)])
    assert "does not open containers" in said(reply)
    alice.call("ValidateEvidence", "parameterError", ev={**evidence, "verId": "v9"})
    alice.call("DeletePO", poId=poid, mod="OnlySubDOs")
    assert "deleted" in said(alice.call("ValidateEvidence", "parameterError", ev=evidence))
    assert [step["op"] for step in alice.trace(poid)].count("ValidateEvidence") == 3
