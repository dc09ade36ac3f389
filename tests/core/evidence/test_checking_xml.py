"""Records in the XML of RFC 6283. The canonical forms here are written out by hand."""

import random
from base64 import b64encode

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from sirf_core.operations.check_evidence import check_evidence
from tests.core.evidence.made_up import Ca, Signer, digest_of, year

DATA = b"deed"
SIGNER = Signer(Ca())
XMLNS = ' xmlns="urn:ietf:params:xml:ns:ers"'
UNUSED = ' xmlns:x="urn:example:unused"'
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"


def element(name, content="", attributes=""):
    return f"<{name}{attributes}>{content}</{name}>"


def time_stamp(*covered, more="", **options):
    hashes = sorted(map(digest_of, covered))
    root = digest_of(b"".join(hashes)) if hashes[1:] else hashes[0]
    token = b64encode(SIGNER.token(root, year(2020), **options)).decode()
    return element("TimeStamp", element("TimeStampToken", token, ' Type="RFC3161"') + more)


def stamp(order, content):
    return element("ArchiveTimeStamp", content, f' Order="{order}"')


def chain(order, stamps, method=EXCLUSIVE):
    methods = element("DigestMethod", "", ' Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"')
    methods += element("CanonicalizationMethod", "", f' Algorithm="{method}"')
    return element("ArchiveTimeStampChain", methods + stamps, f' Order="{order}"')


def record(chains):
    sequence = element("ArchiveTimeStampSequence", chains)
    return element("EvidenceRecord", sequence, f'{XMLNS}{UNUSED} Version="1.0"')


def fault(text, data=DATA):
    result = check_evidence(text if isinstance(text, bytes) else text.encode(), [data])
    return result.why if result.verdict == "invalid" else None


FIRST = time_stamp(DATA)
SIMPLE = record(chain(1, stamp(1, FIRST)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings(encoding):
    assert fault(SIMPLE.encode(encoding)) is None


@pytest.mark.parametrize(("method", "kept"), [(EXCLUSIVE, XMLNS), (INCLUSIVE, XMLNS + UNUSED)])
def test_a_renewal_covers_the_canonical_time_stamp_in_the_stated_order(method, kept):
    second = time_stamp(FIRST.replace("<TimeStamp>", f"<TimeStamp{kept}>").encode())
    assert fault(record(chain(1, stamp(2, second) + stamp(1, FIRST), method))) is None
    changed = stamp(1, FIRST.replace("<TimeStamp>", "<TimeStamp> ")) + stamp(2, second)
    assert "does not cover the time-stamp before it" in fault(record(chain(1, changed, method)))


@pytest.mark.parametrize("space", ["\n", "\n\n"])
def test_a_new_chain_covers_the_data_and_the_earlier_chains(space):
    first = chain(1, stamp(1, FIRST))
    earlier = element("ArchiveTimeStampSequence", first + space, XMLNS).encode()
    second = chain(2, stamp(1, time_stamp(DATA, earlier)))
    assert fault(record(f"{first}\n{second}\n")) is None
    unlinked = chain(2, stamp(1, time_stamp(DATA)))
    assert "does not cover the chains before it" in fault(record(first + unlinked))


def test_xml_data_is_covered_as_it_is_or_in_canonical_form():
    loose, canonical = b"<a  b='1'/><!-- remark -->", b'<a b="1"></a>'
    assert fault(record(chain(1, stamp(1, time_stamp(loose)))), loose) is None
    text = record(chain(1, stamp(1, time_stamp(canonical))))
    assert check_evidence(text.encode(), [loose]).notes == [
        "data object 1 is covered as canonical XML, not byte for byte"
    ]
    assert "does not cover" in fault(text, b"<a b='2'/>")
    assert "does not cover" in fault(text, b"<!DOCTYPE a [<!ATTLIST a c CDATA '2'>]><a b='1'/>")
    assert "does not cover" in fault(text.replace(EXCLUSIVE, EXCLUSIVE + "WithComments"), loose)


def test_the_signer_s_certificate_may_lie_beside_the_token():
    encoded = b64encode(SIGNER.certificate.public_bytes(Encoding.DER)).decode()
    one = element("CryptographicInformation", encoded, ' Order="1" Type="CERT"')
    beside = time_stamp(DATA, more=element("CryptographicInformationList", one), carrying=[])
    assert fault(record(chain(1, stamp(1, beside)))) is None


def test_entities_are_never_expanded(tmp_path):
    (tmp_path / "token").write_text(token := FIRST.split(">")[2].split("<")[0])
    for definition in (f'"{token}"', f'SYSTEM "{(tmp_path / "token").as_uri()}"'):
        text = f"<!DOCTYPE EvidenceRecord [<!ENTITY t {definition}>]>{SIMPLE.replace(token, '&t;')}"
        assert "document type declaration" in fault(text)
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    assert "not a well-formed" in fault(f'<!DOCTYPE a [<!ENTITY e0 "ha">{laughs}]><a b="&e12;"/>')


FAULTS = {
    "XML is faulty": "<a>" * 5000 + "</a>" * 5000,
    "root is not": SIMPLE.replace("ns:ers", "ns:other"),
    "version is not": SIMPLE.replace('Version="1.0"', 'Version="2.0"'),
    "lacks a required ArchiveTimeStampChain": record(""),
    "more than one TimeStamp": record(chain(1, stamp(1, FIRST * 2))),
    "Order of its own": record(chain(1, stamp(1, FIRST) * 2)),
    "not base64": SIMPLE.replace('"RFC3161">', '"RFC3161">é'),
    "type RFC3161": SIMPLE.replace('"RFC3161"', '"XMLENTRUST"'),
    "digest algorithm": SIMPLE.replace("#sha256", "#ripemd160"),
    "canonicalization": SIMPLE.replace(EXCLUSIVE, "urn:example:other"),
    "encrypted": SIMPLE.replace('"1.0">', '"1.0"><EncryptionInformation/>'),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(cause):
    assert cause in fault(FAULTS[cause])


def test_a_mangled_record_gets_a_verdict():
    chance, whole = random.Random(6283), SIMPLE.encode()
    for _ in range(300):
        start = chance.randrange(len(whole))
        end = chance.choice([start, start + 1, start + 30, len(whole)])
        mangled = whole[:start] + bytes([chance.choice(b'<>/"&=A1 \0\xff')]) + whole[end:]
        assert check_evidence(mangled, [DATA]).existed_at in (None, "2020-01-01T00:00:00Z")
