"""Each fault of a SIP fails its own step, with its cause, and stores nothing."""

import io
import re
import shutil
import subprocess
import tarfile
import zipfile

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

import sirf_core
from sirf_core.errors import Refused, Unreachable
from sirf_dps.ingest.findings import Step
from sirf_dps.ingest.schemas import Schemas
from sirf_service.users import change_user
from tests.services.dps.sips import CONTRACT, FILES, Signer, contents, mets_of, pack
from tests.support import need, shared


def assert_rejected(desk, members, step, cause, name="sip.tar"):
    report = desk.send(members, name)
    failed = report.events("failure")
    assert set(failed) == {step.detail, Step.SUMMARY.detail}
    assert cause in failed[step.detail]
    assert str(desk.homes.work) not in report.html
    assert not list(desk.box.beneath("dps"))
    return report


def tar_of(*members):
    """Each member is a name and the fields of its header."""
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as tar:
        for name, fields in members:
            header = tarfile.TarInfo(name)
            for field, value in fields.items():
                setattr(header, field, value)
            tar.addfile(header)
    return stream.getvalue()


def test_a_rejected_sip_lies_unchanged_beside_its_reports(desk):
    report = assert_rejected(desk, b"a letter", Step.UNPACKING, "not a whole zip or tar", "a.doc")
    assert (report.path.parent / report.transfer_id / "a.doc").read_bytes() == b"a letter"


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ([("../up", {})], "../up leads outside"),
        ([("data/../../up", {})], "leads outside"),
        ([("data\\..\\..\\up", {})], "leads outside"),
        ([("/root-level", {})], "leads outside"),
        ([("link", {"type": tarfile.SYMTYPE, "linkname": "mets.xml"})], "link is a link"),
        ([("pipe", {"type": tarfile.FIFOTYPE})], "pipe is a link or a device"),
        ([("a", {}), ("./a", {})], "holds a twice"),
        ([("a/b", {}), ("a", {})], "both as a file and as a folder"),
        ([("n" * 256, {})], "limit of 255 bytes"),
        ([("d/" * 201 + "f", {})], "200 folders"),
    ],
)
def test_an_unsafe_member(desk, members, cause):
    assert_rejected(desk, tar_of(*members), Step.UNPACKING, cause)


@pytest.mark.parametrize("name", ["sip.tar", "sip.zip", "sip.tar.gz"])
def test_an_archive_that_is_cut_off(desk, signer, tmp_path, name):
    whole = pack(tmp_path / name, contents(signer, {"data/a": bytes(20_000)})).read_bytes()
    assert_rejected(desk, whole[: len(whole) // 2], Step.UNPACKING, "not a whole", name)


def test_a_zip_with_a_damaged_member(desk, signer, tmp_path):
    data = bytearray(pack(tmp_path / "a.zip", contents(signer)).read_bytes())
    data[data.index(b"letter.txt") + 12] ^= 1
    report = assert_rejected(desk, bytes(data), Step.UNPACKING, "letter.txt cannot be unpacked")
    assert Step.UNPACKING.detail not in report.events("success")


@pytest.mark.parametrize("name", ["sip.zip", "sip.tar.gz"])
@pytest.mark.parametrize(
    ("limit", "cause"),
    [({"max_unpacked": 1 << 20}, "limit of 1.0 MiB"), ({"max_files": 3}, "limit of 3 files")],
)
def test_an_archive_over_a_limit_is_not_read(desk, signer, monkeypatch, name, limit, cause):
    desk.restart(**limit)
    monkeypatch.delattr(sirf_core.ArchiveMember, "chunks")
    members = contents(signer, {"a": bytes(600_000), "b": bytes(600_000)})
    assert_rejected(desk, members, Step.UNPACKING, cause, name)


def test_the_first_header_is_enough_to_refuse_a_petabyte(desk):
    header = tarfile.TarInfo("zeros")
    header.size = 1 << 50
    assert_rejected(desk, header.tobuf(), Step.UNPACKING, "limit of 100.0 GiB")


def test_a_zip_cannot_unpack_to_more_than_it_declares(desk, signer):
    desk.restart(max_unpacked=1 << 20)
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, data in contents(signer, {"zeros": bytes(4 << 20)}).items():
            zipped.writestr(name, data)
        zipped.getinfo("zeros").file_size = 10
    assert_rejected(desk, stream.getvalue(), Step.UNPACKING, "zeros cannot be unpacked")


def test_a_file_that_cannot_be_opened_is_no_fault_of_the_archive(tmp_path):
    with pytest.raises(Unreachable), sirf_core.open_archive(tmp_path, max_size=1, max_members=1):
        pass


def test_a_mets_that_is_absent_misplaced_or_too_large(desk, signer):
    assert_rejected(desk, FILES, Step.STRUCTURE, "there is no mets.xml at the root")
    nested = {f"sip/{path}": data for path, data in contents(signer).items()}
    assert_rejected(desk, nested, Step.STRUCTURE, "sip/mets.xml must be moved there")
    desk.restart(max_mets=1024)
    assert_rejected(desk, contents(signer), Step.STRUCTURE, "limit of 1.0 KiB")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</mets:mets>", "", "not well-formed"),
        ("<mets:mets ", '<!DOCTYPE a [<!ENTITY b "c">]><mets:mets ', "has a DOCTYPE"),
        pytest.param("A letter", "<a>" * 300 + "</a>" * 300, "limit of 256 levels", id="deep"),
        pytest.param("A letter", f"<{'a' * 1001}/>", "1,000 characters in its name", id="long"),
        ("http://www.loc.gov/METS/", "urn:other", "the root of mets.xml is"),
        ('OBJID="package-1"', "", "no OBJID"),
        ('OBJID="', 'OBJID="' + "x" * 1000, "limit of 1,000 characters"),
        ("structMap", "behaviorSec", "there is no structMap"),
        ("CREATEDATE=", "LASTMODDATE=", "no CREATEDATE"),
        ('CREATEDATE="2026-03-17', 'CREATEDATE="2026-02-30', "'2026-02-30T09:00:00' is not a"),
        ("+02:00", "+0200", "eventDateTime '2026-03-17T09:00:00+0200' is not a valid date"),
        ('"submission"', '"draft"', "RECORDSTATUS 'draft'"),
        ('FILEID="file-1"', 'FILEID="file-9"', "FILEID refers to 'file-9', which nothing has"),
        ('DMDID="description"', 'DMDID="event"', "'event', which is a digiprovMD"),
        ("<mets:fileGrp>", '<mets:fileGrp ID="file-0">', "'file-0' is given more than once"),
    ],
)
def test_a_fault_of_structure_needs_no_schema(desk, signer, old, new, cause):
    mets = mets_of().replace(old.encode(), new.encode())
    assert_rejected(desk, contents(signer, mets=mets), Step.STRUCTURE, cause)


@pytest.mark.parametrize("date", ["2026-03-17", "19??", "2004-06~", "1990/OPEN", "20260317T090000"])
def test_premis_may_have_a_vague_date(desk, signer, date):
    mets = mets_of().replace(b"2026-03-17T09:00:00+02:00", date.encode())
    assert desk.send(contents(signer, mets=mets)).verdict == "accepted"


def test_schemas_come_from_the_folder_even_if_imported_by_address(desk, signer, tmp_path):
    def schema(name, namespace, body=""):
        (tmp_path / name).write_text(
            f'<schema xmlns="http://www.w3.org/2001/XMLSchema" xmlns:x="urn:x" '
            f'targetNamespace="{namespace}">{body}</schema>'
        )

    with pytest.raises(Refused, match=r"has no mets\*.xsd"):
        Schemas(tmp_path)
    declared = '<element name="object"/><element name="event"/>'
    schema("premis.xsd", "info:lc/xmlns/premis-v2", declared)
    schema(
        "mets.xsd",
        "http://www.loc.gov/METS/",
        '<import namespace="urn:x" schemaLocation="http://127.0.0.1:9/x.xsd"/><element name="mets">'
        '<complexType><sequence><any processContents="skip" maxOccurs="9"/></sequence><attribute '
        'name="OBJID" type="x:id"/><anyAttribute processContents="skip"/></complexType></element>',
    )
    with pytest.raises(Refused, match="cannot be used"):
        Schemas(tmp_path)
    schema("x.xsd", "urn:x", '<simpleType name="id"><restriction base="int"/></simpleType>')
    desk.restart(schemas=tmp_path)
    assert_rejected(desk, contents(signer), Step.SCHEMA, "'package-1' is not a valid value")
    passed = desk.send(contents(signer, objid="7")).events("success")
    assert passed[Step.SCHEMA.detail].startswith("valid by mets.xsd and premis.xsd")


@pytest.mark.parametrize(
    ("wrapped", "cause"),
    [
        ("<premis:evnet/>", "PREMIS has no element evnet"),
        ("<dc:x><premis:bogus/></dc:x>", "PREMIS has no element bogus"),
        ("<dc:x><premis:event/></dc:x>", "Missing child"),
        ("<premis:agentExtension><premis:bogus/></premis:agentExtension>", "no element bogus"),
    ],
)
def test_premis_that_a_validator_would_pass_over(desk, signer, wrapped, cause):
    desk.restart(schemas=shared("data/dps/schemas"))
    mets = mets_of().replace(b"<dc:title>", f"{wrapped}<dc:title>".encode())
    assert_rejected(desk, contents(signer, mets=mets), Step.SCHEMA, cause)


def test_metadata_without_a_schema_is_not_called_valid(desk, signer):
    desk.restart(schemas=shared("data/dps/schemas"))
    third = "http://www.loc.gov/premis/v3"
    mets = mets_of().replace(b"<premis:event>", f'<premis:event xmlns:premis="{third}">'.encode())
    passed = desk.send(contents(signer, mets=mets)).events("success")
    unchecked = f"the metadata in http://purl.org/dc/elements/1.1/, {third}"
    assert passed[Step.SCHEMA.detail].endswith(f"do not cover {unchecked}")
    assert f"Not run: {Step.SCHEMA.detail}: only for {unchecked}" in passed[Step.SUMMARY.detail]


def with_md_ref(signer, files, *attributes):
    refs = "".join(
        f'<mets:dmdSec ID="ref-{n}"><mets:mdRef MDTYPE="DC" {each}/></mets:dmdSec>'
        for n, each in enumerate(attributes)
    )
    mets = mets_of().replace(b"<mets:amdSec>", f"{refs}<mets:amdSec>".encode())
    return contents(signer, FILES | files, mets=mets)


def test_a_file_that_md_ref_names_is_checked_and_kept(desk, signer):
    ref, dc = 'LOCTYPE="URL" xlink:href="file://meta/dc.xml"', {"meta/dc.xml": b""}
    wrong = f'{ref} CHECKSUMTYPE="MD5" CHECKSUM="00"'
    right = wrong.replace("00", "d41d8cd98f00b204e9800998ecf8427e")
    for members, cause in [
        (with_md_ref(signer, {}, ref), "meta/dc.xml is listed in mets.xml, but is missing"),
        (with_md_ref(signer, dc, wrong), "but mets.xml gives 00"),
        (with_md_ref(signer, dc, right, wrong), "but mets.xml gives 00"),
        (with_md_ref(signer, {}, 'LOCTYPE="URL" xlink:href="../dc.xml"'), "leads outside"),
    ]:
        assert_rejected(desk, members, Step.FIXITY, cause)
    elsewhere = ('LOCTYPE="DOI" xlink:href="10.5/a"', 'LOCTYPE="URL" xlink:href="urn:uuid:1"')
    for attributes in ([ref], [ref, right, *elsewhere]):
        report = desk.send(members := with_md_ref(signer, dc, *attributes))
        assert desk.stored(desk.aips()[-1]) == members
        assert ("for 1 file, METS gives no checksum" in report.html) == (attributes == [ref])


def test_a_contract_that_is_not_the_users_learns_nothing_of_the_sip(desk, signer):
    assert_rejected(desk, contents(signer, contract="other"), Step.CONTRACT, "does not hold")
    assert_rejected(desk, contents(signer, contract=""), Step.CONTRACT, "no fi:CONTRACTID")
    assert (
        desk.homes.reports("other", "package-1") == desk.homes.reports(CONTRACT, "package-1") == []
    )


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({**FILES, "data/empty.txt": b"!"}, "data/empty.txt has the MD5 checksum 9033e0e3"),
        ({"data/empty.txt": b""}, "data/letter.txt is listed in mets.xml, but is missing"),
        ({**FILES, "data/more": b""}, "data/more is in the SIP, but is not listed"),
    ],
)
def test_files_that_are_not_those_listed(desk, signer, files, cause):
    assert_rejected(desk, contents(signer, files, mets=mets_of()), Step.FIXITY, cause)
    assert [report.verdict for report in desk.homes.reports(CONTRACT, "package-1")] == ["rejected"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("file://data/empty.txt", "file://../data/empty.txt", "leads outside"),
        ("file://data/empty.txt", "file:///data/empty.txt", "leads outside"),
        ("file://data/empty.txt", "file://data/letter.txt", "listed in mets.xml more than once"),
        (">MD5<", ">CRC32<", "has a checksum of 'CRC32'"),
        ('ID="file-0"', 'ID="file-0" CHECKSUMTYPE="SHA-1" CHECKSUM="00"', "but mets.xml gives 00"),
        (
            "</premis:fixity>",
            "</premis:fixity><premis:fixity><premis:messageDigestAlgorithm>SHA-256</premis:message"
            "DigestAlgorithm><premis:messageDigest>11</premis:messageDigest></premis:fixity>",
            "but mets.xml gives 11",
        ),
    ],
)
def test_a_listing_that_does_not_hold(desk, signer, old, new, cause):
    mets = mets_of().replace(old.encode(), new.encode())
    assert_rejected(desk, contents(signer, mets=mets), Step.FIXITY, cause)


def test_a_file_without_a_checksum_passes_no_fixity_check(desk, signer):
    mets = mets_of().replace(b' ADMID="tech-1"', b"")
    failed = desk.send(contents(signer, mets=mets)).events("failure")
    assert "empty.txt has no checksum" in failed[Step.FIXITY.detail]


def test_checksums_beyond_the_limit_are_not_passed_over(desk, signer):
    mets = re.sub(rb"(?s)<premis:fixity>.*?</premis:fixity>", rb"\g<0>" * 20, mets_of())
    assert_rejected(desk, contents(signer, mets=mets), Step.STRUCTURE, "limit of 16 checksums")


def test_a_signature_that_does_not_hold(desk, signer):
    sound, other = contents(signer), mets_of(title="Another")
    line = signer.sign(other).split(b"mets.xml:sha1:")[1][:40]
    ours = sound["signature.sig"].split(b"mets.xml:sha1:")[1][:40]
    for signature, cause in [
        (signer.sign(other), "mets.xml is not the one that was signed"),
        (signer.sign(other).replace(line, ours), "has been changed since it was signed"),
        (Signer().sign(sound["mets.xml"]), "not made with the key of any certificate"),
        (signer.sign_text(b"hello"), "has no line like mets.xml:sha1"),
        (signer.sign_text(b"mets.xml:crc:00"), "unknown algorithm crc"),
        (b"mets.xml:sha1:" + ours, "is not an S/MIME signature"),
        (sound["signature.sig"].replace(b"\nMII", b"\nAAA"), "is not an S/MIME signature"),
        (b"", "is not an S/MIME signature"),
    ]:
        assert_rejected(desk, {**sound, "signature.sig": signature}, Step.SIGNATURE, cause)
    del sound["signature.sig"]
    assert_rejected(desk, sound, Step.SIGNATURE, "there is no signature.sig")


def test_a_certificate_that_is_expired_or_absent(desk, tmp_path):
    old = Signer(days=(-20, -10))
    change_user(desk.users, "anna", sip_certs=[old.save(tmp_path / "old.pem")])
    assert_rejected(desk, contents(old), Step.SIGNATURE, "is valid only from")
    change_user(desk.users, "anna", sip_certs=[])
    assert_rejected(desk, contents(old), Step.SIGNATURE, "your account has no certificate")


def test_signatures_of_openssl_hold_and_only_for_their_signer(desk, tmp_path):
    need(shutil.which("openssl"), "openssl is not installed")
    ours, theirs = (Signer(key=rsa.generate_private_key(65537, 2048)) for _ in range(2))
    ours.save(tmp_path / "cert.pem", tmp_path / "key.pem")
    members = contents(ours, algorithm="SHA-512")
    line = b"./mets.xml:sha1:" + members["signature.sig"].split(b"mets.xml:sha1:")[1][:40] + b"\n"
    forms = ["smime", "smime -text -md sha1", "smime -noattr -nocerts", "smime -nodetach"]
    signatures = [
        subprocess.check_output(
            f"openssl {command} -sign -signer cert.pem -inkey key.pem {more}".split(),
            input=line,
            cwd=tmp_path,
        )
        for command, more in [
            *((form, "") for form in forms),
            ("cms", "-keyopt rsa_padding_mode:pss"),
        ]
    ]
    change_user(desk.users, "anna", sip_certs=[theirs.save(tmp_path / "theirs.pem")])
    for signature in signatures:
        assert_rejected(desk, {**members, "signature.sig": signature}, Step.SIGNATURE, "not made")
    change_user(desk.users, "anna", sip_certs=[tmp_path / "theirs.pem", tmp_path / "cert.pem"])
    for signature in signatures:
        assert desk.send({**members, "signature.sig": signature}).verdict == "accepted"
