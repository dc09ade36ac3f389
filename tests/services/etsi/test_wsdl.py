"""zeep drives the service from ETSI's WSDL, and ETSI's schemas judge every reply."""

import io
import json
import zipfile
from dataclasses import replace

import pytest
import zeep
from lxml import etree

import sirf_core
from sirf_core import Commit, OpenContainer
from sirf_core.errors import Unreachable
from sirf_etsi.profiles import DIGESTS, STORAGE, XAIP
from sirf_etsi.protocol.results import Code
from tests.servers.bouncy_castle import judge
from tests.services.etsi.clients import DIGEST_LIST, OIDS, PASSWORD, PRES, RECORD
from tests.support import shared

TEXT = {"binaryData": b"text", "MimeType": "text/plain"}


class Offline(zeep.Transport):
    def load(self, url):
        assert "://" not in url, f"the WSDL refers to {url}"
        return super().load(url)


def schema(name):
    path = shared(f"data/etsi/wsdl/{name}")
    return etree.XMLSchema(etree.parse(path, etree.XMLParser(no_network=True)))


class Validating(zeep.Plugin):
    def __init__(self):
        self.schema = schema("19512-Preservation-API_V.1.1.2.xsd")

    def ingress(self, envelope, http_headers, operation):
        (reply,) = envelope.find("{*}Body")
        self.schema.assertValid(etree.fromstring(etree.tostring(reply)))
        return envelope, http_headers


@pytest.fixture(scope="module")
def client():
    wsdl, transport = shared("data/etsi/wsdl/19512-Preservation-API_V.1.1.2.wsdl"), Offline()
    transport.session.auth, transport.session.trust_env = ("alice", PASSWORD), False
    with transport.session:
        yield zeep.Client(str(wsdl), transport=transport, plugins=[Validating()])


@pytest.fixture(scope="module")
def soap(client, etsi):
    return client.create_service(f"{{{PRES}}}Preservation", f"{etsi.url}/soap")


def succeeded(reply):
    assert (reply.Result.ResultMajor.rpartition(":")[2], reply.Result.ResultMinor) == (
        "Success",
        None,
    )
    return reply


def data(po):
    return getattr(po.binaryData, "_value_1", po.binaryData)


def test_every_operation(soap):
    info = succeeded(soap.RetrieveInfo(RequestID="<1>", OptionalInputs={"Language": "de"}))
    assert (info.RequestID, info.Profile[0].ProfileIdentifier) == ("<1>", STORAGE)
    deed = {"xmlData": {"_value_1": etree.fromstring('<deed xmlns="urn:d">é</deed>')}}
    objects = [TEXT | {"ID": "a"}, deed | {"MimeType": "text/xml", "RelatedObjects": "a"}]
    poid = succeeded(soap.PreservePO(Profile=STORAGE, PO=objects)).POID
    assert succeeded(soap.UpdatePOC(POID=poid, DeltaPOC=[TEXT | {"ID": "a"}])).VersionID == "v2"
    found = {
        subject: succeeded(soap.RetrievePO(POID=poid, SubjectOfRetrieval=subject)).PO
        for subject in ("PO", "Evidence", "POwithDetachedEvidence", "POwithEmbeddedEvidence")
    }
    assert list(map(len, found.values())) == [3, 3, 6, 1]
    assert data(found["PO"][1]) == '<deed xmlns="urn:d">é</deed>'.encode()
    evidence = {"binaryData": data(found["Evidence"][0]), "FormatId": RECORD}
    assert succeeded(soap.ValidateEvidence(Evidence=evidence, PO=[TEXT])).ProofOfExistence
    assert poid in succeeded(soap.Search(Filter="")).POID
    succeeded(soap.DeletePO(POID=poid, Mode="OnlySubDOs", ClaimedRequestorName="C", Reason="a & b"))
    steps = succeeded(soap.RetrieveTrace(POID=poid)).Trace.Event
    assert [step.Operation for step in steps] == ["PreservePO", "UpdatePOC"] + 4 * [
        "RetrievePO"
    ] + ["DeletePO"]

    archive = zipfile.ZipFile(io.BytesIO(data(found["POwithEmbeddedEvidence"][0])))
    manifest = etree.fromstring(archive.read("META-INF/ASiCEvidenceRecordManifest001.xml"))
    schema("deps/en_31916201v010101.xsd").assertValid(manifest)


def test_a_digest_list_as_the_schema_has_it(client, soap, tsa):
    element, holder = client.get_element(f"{{{PRES}}}DigestList"), etree.Element("holder")
    method = {"Algorithm": OIDS["sha256"], "_value_1": []}
    element.render(holder, element(DigestMethod=method, DigestValue=[b"d" * 32]))
    item = {"xmlData": {"_value_1": holder[0]}, "FormatId": DIGEST_LIST}
    poid = succeeded(soap.PreservePO(Profile=DIGESTS, PO=[item])).POID
    (record,) = succeeded(soap.RetrievePO(POID=poid)).PO
    assert (
        sirf_core.check_evidence(data(record), [{"sha256": b"d" * 32}], trust=tsa.ca).exit_code == 0
    )


def test_zeep_reads_an_mtom_reply(client, soap):
    poid = soap.PreservePO(Profile=STORAGE, PO=[TEXT]).POID
    with client.settings(extra_http_headers={"Accept": "multipart/related"}):
        assert data(soap.RetrievePO(POID=poid, SubjectOfRetrieval="PO").PO[0]) == b"text"


def test_every_result_code(client, soap, etsi, monkeypatch):
    poid, held, emptied = (soap.PreservePO(Profile=STORAGE, PO=[TEXT]).POID for _ in range(3))
    sirf_core.hold(etsi.box, f"etsi/alice/{held}", "case")
    soap.DeletePO(POID=emptied, Mode="OnlySubDOs")

    def preserve(**changes):
        return soap.PreservePO(Profile=STORAGE, PO=[TEXT | changes], RequestID="r")

    def while_there_is(owner, name, stand_in):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, stand_in)
            return preserve()

    def raising(error):
        def stand_in(*_, **__):
            raise error

        return stand_in

    def with_a_missing_attachment():
        request = client.create_message(soap, "PreservePO", Profile=STORAGE, PO=[TEXT])
        (holder := request.find(".//{*}binaryData")).text = None
        etree.SubElement(holder, "{http://www.w3.org/2004/08/xop/include}Include", href="cid:a")
        headers = {"Content-Type": "application/soap+xml"}
        response = client.transport.post_xml(f"{etsi.url}/soap", request, headers)
        return soap._binding.process_reply(client, soap._binding.get("PreservePO"), response)

    cramped = replace(etsi.service._options, low_space=1 << 62)
    replies = {
        "noPermission": soap.DeletePO(POID=held),
        "internalError": while_there_is(Commit, "add", raising(ValueError("a fault of ours"))),
        "parameterError": soap.PreservePO(Profile="urn:none"),
        "notSupported": soap.Search(Filter="", OptionalInputs={"ServicePolicy": ["urn:p"]}),
        "transferError": with_a_missing_attachment(),
        "noSpaceError": while_there_is(OpenContainer, "free_space", lambda _: 0),
        "unknownPOFormat": preserve(FormatId="urn:none"),
        "POFormatError": soap.PreservePO(Profile=DIGESTS, PO=[TEXT | {"FormatId": DIGEST_LIST}]),
        "externalServiceUnavailable": while_there_is(Commit, "add", raising(Unreachable("down"))),
        "unknownEvidenceFormat": soap.RetrievePO(POID=poid, EvidenceFormat="urn:ietf:rfc:6283"),
        "unknownPOID": soap.RetrieveTrace(POID="none"),
        "unknownVersionID": soap.RetrievePO(POID=poid, VersionID=["v2"]),
        "unknownMode": soap.DeletePO(POID=poid, Mode="Shred"),
        "unknownDeltaPOCType": soap.UpdatePOC(POID=poid, DeltaPOC=[TEXT | {"FormatId": XAIP}]),
        "DeltaPOCInternalProblem": soap.UpdatePOC(POID=poid, DeltaPOC=[TEXT | {"ID": "a"}] * 2),
        "lowSpace": while_there_is(etsi.service, "_options", cramped),
        "requestOnlyPartlySuccessful": soap.RetrievePO(POID=emptied),
    }
    found = {name: reply.Result.ResultMinor.rpartition("/")[2] for name, reply in replies.items()}
    assert found == {name: name for name in replies}
    assert len(found) == len(Code)
    ours = {name for name, reply in replies.items() if "Responder" in reply.Result.ResultMajor}
    assert ours == {"internalError", "noSpaceError", "externalServiceUnavailable"}
    assert replies["internalError"].RequestID == "r" and replies["lowSpace"].POID


def test_other_people_s_records_get_their_verdicts(soap):
    folder = shared("data/etsi/evidence")
    for case in json.loads((folder / "verdicts.json").read_text()):
        kind = RECORD if case["syntax"] == "asn1" else "urn:ietf:rfc:6283"
        reply = soap.ValidateEvidence(
            Evidence={"binaryData": (folder / case["record"]).read_bytes(), "FormatId": kind},
            PO=[TEXT | {"binaryData": (folder / name).read_bytes()} for name in case["data"]],
        )
        # No anchors come with the samples, so a sound one is undecided.
        major = "InsufficientInformation" if case["verdict"] == "valid" else "RequesterError"
        assert reply.Result.ResultMajor.endswith(major), case
        assert reply.ValidationReport and not reply.ProofOfExistence


@pytest.mark.slow
def test_bouncy_castle_accepts_the_records_also_after_the_operator_s_renewals(
    etsi, alice, tsa, tmp_path
):
    poid, records = alice.preserve(b"deed", b"another"), []
    for renewal in (None, {}, {"digest": "sha512"}):
        if renewal is not None:
            sirf_core.renew(etsi.box, tsa=tsa.url, **renewal)
        records.append(alice.fetch(poid, "Evidence")[0])
    assert len(records[0]) < len(records[1]) < len(records[2])
    files = [tmp_path / str(number) for number in range(5)]
    for file, content in zip(files, [*records, b"deed", b"dead"], strict=True):
        file.write_bytes(content)
    cases = [(record, [content]) for content in files[3:] for record in files[:3]]
    assert judge(cases) == [True] * 3 + [False] * 3
