"""The operations, over JSON and with nothing from outside."""

import base64
import hashlib
import io
import json
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from lxml import etree

import sirf_core
from sirf_etsi.profiles import DIGESTS, STORAGE
from tests.boxes import flip, noise, snapshot
from tests.services.etsi.clients import (
    DIGEST_LIST,
    MTOM,
    OIDS,
    PRES,
    RECORD,
    SOAP,
    b64,
    code_of,
    data_of,
    digest_list,
    envelope,
    include,
    mtom,
    po,
)

ASIC = {"a": "http://uri.etsi.org/02918/v1.2.1#", "d": "http://www.w3.org/2000/09/xmldsig#"}


def verdict(record, *data, tsa):
    return sirf_core.check_evidence(record, data, trust=tsa.ca).verdict


def is_stored(etsi, secret):
    return any(secret in data for data in snapshot(str(etsi.box)).values())


def test_the_profiles_say_what_is_offered_and_claim_no_scheme(alice):
    reply = alice.call("RetrieveInfo", reqId="é1")
    storage, digests, signatures = reply["pro"]
    assert reply["reqId"] == "é1"
    assert (storage["psm"], len(storage["op"])) == ("WithStorage", 8)
    assert (digests["psm"], digests["perp"]) == ("WithTemporaryStorage", "P90D")
    assert [len(profile["pol"]) for profile in reply["pro"]] == [1, 1, 2]
    assert "http://uri.etsi.org/19512/goal/pds" in signatures["pg"]
    assert not any("sid" in profile for profile in reply["pro"])
    assert alice.call("RetrieveInfo", pro=DIGESTS, stat="all")["pro"] == [digests]
    assert alice.call("RetrieveInfo", stat="inactive")["pro"] == []


def test_objects_come_back_as_they_were_sent_and_lie_plainly_in_the_container(etsi, alice):
    sent = [
        po(b"%PDF deed", mimeType="application/pdf", pronomId="fmt/18", id="deed"),
        po(b"", mimeType="../../x", id="empty", relObj=["deed"]),
        po(noise(600_000), formatId="http://uri.etsi.org/ades/XAdES"),
    ]
    poid = alice.preserve(*sent)
    assert alice.call("RetrievePO", poId=poid, sor="PO")["po"] == sent
    folder = f"etsi/alice/{poid}"
    names = [entry.name.removeprefix(folder) for entry in sirf_core.ls(etsi.box, folder)]
    assert names == ["/v1.json", "/v1/0001.pdf", "/v1/0002.bin", "/v1/0003.bin"]
    manifest = json.loads(b"".join(sirf_core.cat(etsi.box, f"{folder}/v1.json")))
    assert manifest["added"][0]["sha256"] == hashlib.sha256(b"%PDF deed").hexdigest()


def test_awkward_words_survive_the_catalog(etsi, alice):
    words = ' null\r\n\t<&"\\x41 \U0001f4dc\u2028 '
    sent = [po(b"1", id="null", pronomId="null"), po(b"2", mimeType=f"a/{words}", pronomId=words)]
    poid = alice.preserve(*sent)
    assert alice.call("RetrievePO", poId=poid, sor="PO")["po"] == sent
    assert zipfile.ZipFile(io.BytesIO(*alice.fetch(poid, None))).testzip() is None
    alice.call("DeletePO", poId=poid, crn="null", reason=words)
    assert alice.trace(poid)[-1]["det"].endswith(words)
    sirf_core.update_catalog(etsi.box)
    assert sirf_core.verify(etsi.box).findings == []


def test_each_version_has_the_objects_of_those_before_it(alice):
    poid = alice.preserve()
    assert alice.fetch(poid, "POwithEmbeddedEvidence") == []
    alice.fetch(poid, expect="unknownVersionID", versionId=["v0"])
    for number, data in enumerate((b"one", b"two", b"three"), 1):
        reply = alice.call("UpdatePOC", poId=poid, deltaPoc=[po(data, id="same")])
        assert reply["versionId"] == f"v{number}"
    assert alice.fetch(poid, versionId=["v2", "v1"]) == [b"one", b"two"]
    assert alice.fetch(poid) == alice.fetch(poid, versionId=["all"]) == [b"one", b"two", b"three"]
    found = alice.call("RetrievePO", poId=poid, sor="PO")["po"]
    assert [item["id"] for item in found] == ["same", "same.v2", "same.v3"]


def test_updates_at_once_each_get_a_version_of_their_own(alice):
    poid = alice.preserve(b"first")

    def update(number):
        return alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"%d" % number)])["versionId"]

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(update, range(6))) == [f"v{number}" for number in range(2, 8)]
    assert len(set(alice.fetch(poid))) == 7


def test_every_form_of_retrieval_has_evidence_for_every_object(alice, tsa):
    poid = alice.preserve(po(b"one", id="a"), b"two")
    alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"three")])
    data, records = alice.fetch(poid), alice.fetch(poid, "Evidence", evFormat="urn:ietf:rfc:4998")
    assert [verdict(r, d, tsa=tsa) for r, d in zip(records, data, strict=True)] == ["valid"] * 3
    assert verdict(records[0], b"One", tsa=tsa) == "invalid"

    detached = alice.call("RetrievePO", poId=poid, sor="POwithDetachedEvidence")["po"]
    assert list(map(data_of, detached)) == data + records
    assert [item["relObj"] for item in detached[3:]] == [[item["id"]] for item in detached[:3]]

    (embedded,) = alice.call("RetrievePO", poId=poid)["po"]
    assert data_of(embedded)[30:69] == b"mimetypeapplication/vnd.etsi.asic-e+zip"
    archive, found = zipfile.ZipFile(io.BytesIO(data_of(embedded))), []
    for name in archive.namelist():
        if name.startswith("META-INF/ASiCEvidenceRecordManifest"):
            paths = "a:SigReference/@URI|a:DataObjectReference/@URI|.//d:DigestValue/text()"
            record, file, digest = etree.fromstring(archive.read(name)).xpath(
                paths, namespaces=ASIC
            )
            assert base64.b64decode(digest) == hashlib.sha256(archive.read(file)).digest()
            found.append((archive.read(file), archive.read(record)))
    assert found == list(zip(data, records, strict=True))


def test_mtom_is_answered_with_mtom_and_an_edition_in_its_own_namespace(alice):
    data, later = b"\r\n\0binary\r\n", "http://uri.etsi.org/19512/v1.2.1#"
    content = f'<Profile>{STORAGE}</Profile><PO MimeType="a/b"><binaryData>{include("a")}'
    request = envelope("PreservePO", f"{content}</binaryData></PO>", namespace=later)
    reply = etree.fromstring(alice.send_body("soap", mtom(request, {"a": data}), MTOM).content)
    poid = reply.findtext(f".//{{{later}}}POID")
    asked = envelope(
        "RetrievePO", f"<POID>{poid}</POID><SubjectOfRetrieval>PO</SubjectOfRetrieval>"
    )
    assert b"\r\n\r\n" + data + b"\r\n--" in alice.send_body("soap", mtom(asked, {}), MTOM).content
    assert b64(data) in alice.send_body("soap", asked, SOAP).text


def test_deleting_only_the_data_erases_it_and_keeps_the_evidence(etsi, alice, tsa):
    poid = alice.preserve(b"a first secret")
    alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"a second secret")])
    alice.call("DeletePO", poId=poid, mod="OnlySubDOs")
    assert not is_stored(etsi, b"first secret") and not is_stored(etsi, b"second secret")
    first, second = alice.fetch(poid, "Evidence")
    assert verdict(second, b"a second secret", tsa=tsa) == "valid"
    alice.fetch(poid, expect="unknownPOID")
    partly = alice.fetch(poid, "POwithEmbeddedEvidence", "requestOnlyPartlySuccessful")
    assert partly == [first, second]
    alice.call("DeletePO", poId=poid)
    alice.fetch(poid, "Evidence", "unknownPOID")


def test_deleting_everything_leaves_only_the_trace(etsi, alice):
    poid, twin = alice.preserve(b"a third secret", b"shared"), alice.preserve(b"shared")
    alice.call("DeletePO", poId=poid, crn="Carol", reason="court order")
    assert not is_stored(etsi, b"third secret")
    assert alice.fetch(twin) == [b"shared"]
    assert poid not in alice.call("Search")["poId"]
    alice.call("DeletePO", "unknownPOID", poId=poid)
    alice.call("UpdatePOC", "unknownPOID", poId=poid, deltaPoc=[po(b"x")])
    _, deletion = alice.trace(poid)
    assert (deletion["sub"], deletion["op"]) == ("alice", "DeletePO")
    assert "Carol" in deletion["det"] and "court order" in deletion["det"]


@pytest.mark.parametrize("mode", ["OnlySubDOs", "SubDOsAndEvidence"])
def test_a_hold_or_a_retention_that_the_operator_sets_meanwhile_is_honoured(etsi, alice, mode):
    held, retained = alice.preserve(b"held"), alice.preserve(b"retained")
    sirf_core.hold(etsi.box, f"etsi/alice/{held}", "case-7")
    sirf_core.retain(etsi.box, f"etsi/alice/{retained}/v1.json", "10y")
    alice.call("UpdatePOC", poId=held, deltaPoc=[po(b"added since")])
    refusal = alice.call("DeletePO", "noPermission", poId=held, mod=mode)
    assert refusal["result"]["msg"]["value"].endswith("it is under a hold")
    alice.call("DeletePO", "noPermission", poId=retained, mod=mode)
    assert alice.fetch(held) + alice.fetch(retained) == [b"held", b"added since", b"retained"]
    sirf_core.release(etsi.box, f"etsi/alice/{held}", "case-7")
    alice.call("DeletePO", poId=held, mod=mode)
    steps = alice.trace(held) + alice.trace(retained)
    assert "case-7" not in str(steps)
    told = [step["det"] for step in steps if step["sub"] == "the operator"]
    assert told == ["a hold was placed", "a hold was released", "a retention was set"]


def test_the_trace_names_each_operation_and_user_in_order(etsi, alice):
    poid = alice.preserve(b"one")
    alice.call("UpdatePOC", poId=poid, deltaPoc=[po(b"two")])
    record, _ = alice.fetch(poid, "Evidence")
    alice.call("ValidateEvidence", ev=po(record, formatId=RECORD, poId=poid))
    sirf_core.hold(etsi.box, f"etsi/alice/{poid}", "case-8")
    alice.call("DeletePO", "noPermission", poId=poid)
    alice.trace(poid)
    steps = alice.trace(poid)
    assert [(step["sub"], step["op"]) for step in steps] == [
        *(
            ("alice", name)
            for name in ("PreservePO", "UpdatePOC", "RetrievePO", "ValidateEvidence")
        ),
        ("the operator", "policy assignment"),
        ("alice", "DeletePO"),
        ("alice", "RetrieveTrace"),
    ]
    assert steps[5]["det"].startswith("refused")
    assert all(abs(step["time"] / 1000 - time.time()) < 600 for step in steps)
    assert "dissemination" in {e.type for e in sirf_core.log(etsi.box, f"etsi/alice/{poid}").events}


@pytest.mark.parametrize("operation", ["RetrievePO", "DeletePO", "UpdatePOC", "RetrieveTrace"])
def test_another_user_s_poid_is_like_one_that_never_was(alice, bob, operation):
    poid, never = alice.preserve(b"hers"), "00000000-0000-4000-8000-000000000000"
    more = {"deltaPoc": [po(b"his")]} if operation == "UpdatePOC" else {}
    real, unreal = (bob.call(operation, "unknownPOID", poId=p, **more) for p in (poid, never))
    assert json.dumps(real).replace(poid, never) == json.dumps(unreal)
    for text in (f"../alice/{poid}", f"etsi/alice/{poid}", "*", ""):
        bob.call(operation, "unknownPOID", poId=text, **more)
    assert bob.call("Search", fi=f"poid={poid}")["poId"] == []
    assert [step["op"] for step in alice.trace(poid)] == ["PreservePO"]


def test_a_search_lists_the_user_s_own_poids_that_fit(alice, bob):
    alice.preserve(po(b"hers", mimeType="image/png"))
    image = bob.preserve(po(b"image", mimeType="image/PNG; x=y", id="front", pronomId="fmt/11"))
    text = bob.preserve(b"text")

    def search(text):
        return bob.call("Search", fi=text)["poId"]

    assert bob.call("Search")["poId"] == search("since=2020-01-01") == [image, text]
    assert search("mimeType=image/* 'id=front' pronomId=fmt/11") == [image]
    assert search(f"sha256={hashlib.sha256(b'text').hexdigest()} profile={STORAGE}") == [text]
    assert search("until=2020-01-01T00:00Z") == search("mimeType=application/json") == []
    for wrong in ("front", "owner=alice", "id='", "since=soon"):
        bob.call("Search", "parameterError", fi=wrong)


def test_digest_lists_get_records_for_data_that_the_service_never_saw(alice, tsa):
    value = b64(hashlib.sha256(b"four").digest())
    in_xml = (
        f'<DigestList xmlns="{PRES}" xmlns:d="http://www.w3.org/2000/09/xmldsig#">'
        f'<d:DigestMethod Algorithm="{OIDS["sha256"]}"/><d:DigestValue>{value}</d:DigestValue>'
        "</DigestList>"
    )
    lists = digest_list(b"one", b"two"), digest_list(b"three", algorithm="sha512")
    poid = alice.preserve(*lists, po(in_xml.encode(), formatId=DIGEST_LIST), profile=DIGESTS)
    records = list(map(data_of, alice.call("RetrievePO", poId=poid)["po"]))
    groups = [(b"one", b"two"), (b"three",), (b"four",)]
    assert [verdict(r, *g, tsa=tsa) for r, g in zip(records, groups, strict=True)] == ["valid"] * 3
    alice.call("ValidateEvidence", ev=po(records[0], formatId=RECORD), po=[lists[0]])
    alice.fetch(poid, "PO", "notSupported")
    alice.call("DeletePO", "notSupported", poId=poid)


@pytest.mark.parametrize(
    ("item", "code"),
    [
        (po(b"no list"), "unknownPOFormat"),
        (po(b"<!DOCTYPE a><a/>", formatId=DIGEST_LIST), "POFormatError"),
        (digest_list(), "POFormatError"),
        (digest_list(b"x", digAlg="urn:oid:1.3.14.3.2.26"), "POFormatError"),
        (digest_list(b"x", digAlg=OIDS["sha512"]), "POFormatError"),
        (digest_list(b"x", ev=po(b"a record", formatId=RECORD)), "notSupported"),
    ],
)
def test_a_digest_list_that_could_never_be_stamped_is_refused(alice, item, code):
    assert code_of(alice.call("PreservePO", None, pro=DIGESTS, po=[item])) == code


def test_only_evidence_that_covers_the_data_is_a_success(alice, bob):
    large = noise(5 << 20)
    poid = alice.preserve(large)
    evidence = po(alice.fetch(poid, "Evidence")[0], formatId=RECORD)
    good = bob.call("ValidateEvidence", ev=evidence, po=[po(large)])
    assert abs(good["poe"] / 1000 - time.time()) < 600
    bad = bob.call("ValidateEvidence", "parameterError", ev=evidence, po=[po(large + b"!")])
    assert "poe" not in bad and json.loads(data_of(bad["valRep"]))["verdict"] == "invalid"
    assert "sirf-etsi" not in json.dumps(bad["result"])
    alone = bob.call("ValidateEvidence", "parameterError", ev=evidence | {"poId": poid})
    assert alone["result"]["maj"].endswith("InsufficientInformation")


def test_damaged_bytes_are_never_given_out_and_stop_only_themselves(etsi, alice, tmp_path):
    poid, alone = alice.preserve(b"rots", b"stays"), alice.preserve(b"rots too")
    sirf_core.copy(etsi.box, tmp_path / "copy")
    for each in (poid, alone):
        flip(str(etsi.box), f"etsi/alice/{each}/v1/0001.txt")
    assert alice.fetch(poid, expect="requestOnlyPartlySuccessful") == [b"stays"]
    failure = alice.call("RetrievePO", "internalError", poId=alone, sor="PO")
    assert str(etsi.box) not in json.dumps(failure)
    assert sirf_core.info(etsi.box).damaged == 2
    sirf_core.repair(etsi.box, tmp_path / "copy")
    assert alice.fetch(poid) == [b"rots", b"stays"]
