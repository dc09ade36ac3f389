"""The operator's virus checker and format validators."""

import hashlib
import shutil

import pytest

from sirf_dps.ingest.findings import Step
from tests.services.dps.sips import FILES, contents, mets_of

# It answers as JHOVE does, with the status that the file holds.
JHOVE = """printf '<jhove xmlns="urn:jhove" release="1.0"><repInfo><status>%s</status>
<messages><message>by %s</message></messages></repInfo></jhove>' "$(cat "$7")" "$2" > "$6" """


def script(text):
    return ("sh", "-c", text, "sh")


def test_the_virus_checker_sees_every_file_and_decides(desk, signer):
    desk.restart(virus_check=script('test -f "$1/mets.xml" && ! grep -rl worm "$1"'))
    assert Step.VIRUSES.detail in desk.send(contents(signer)).events("success")
    report = desk.send(contents(signer, {**FILES, "data/$(exit 9) -x": b"a worm"}))
    assert report.events("failure")[Step.VIRUSES.detail] == "data/$(exit 9) -x"
    assert len(desk.aips()) == 1


def test_clamav(desk, signer, tmp_path):
    if not shutil.which("clamscan"):
        pytest.skip("ClamAV is not installed")
    bad = b"This text stands for a virus."
    (tmp_path / "own.hdb").write_text(f"{hashlib.md5(bad).hexdigest()}:{len(bad)}:Trial.Virus\n")
    command = ("clamscan", "-r", "-i", "--alert-exceeds-max", "--max-filesize=1M", "-d")
    desk.restart(virus_check=(*command, str(tmp_path / "own.hdb")))
    assert "Infected files: 0" in desk.send(contents(signer)).events("success")[Step.VIRUSES.detail]
    for data, cause in ((bad, "data/a: Trial.Virus"), (b"x" * (2 << 20), "Limits.Exceeded")):
        failed = desk.send(contents(signer, {"data/a": data})).events("failure")
        assert cause in failed[Step.VIRUSES.detail]
    desk.restart(virus_check=(*command, str(tmp_path / "absent.hdb")))
    desk.offer(contents(signer))
    assert (len(desk.waiting()), len(desk.reports())) == (1, 3)


def test_what_a_program_does_to_the_files_is_not_stored(desk, signer):
    desk.restart(virus_check=script('echo cleaned > "$1/data/letter.txt"'))
    desk.send(members := contents(signer))
    assert desk.stored(desk.aips()[0]) == members


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"virus_check": script("echo no database; exit 2")}, "exited with 2: no database"),
        ({"virus_check": ("/absent/scanner",)}, "No such file"),
        ({"virus_check": script("sleep 600"), "check_time": 0.01}, "within --check-time"),
        ({"format_check": script("kill -9 $$")}, "exited with -9"),
        ({"jhove": script("echo no Java")}, "gave no verdict"),
    ],
)
def test_a_program_that_breaks_down_gives_no_verdict(desk, signer, caplog, rules, cause):
    desk.restart(**rules)
    desk.offer(contents(signer, format_name="image/tiff"))
    assert cause in caplog.text
    assert (len(desk.waiting()), desk.reports(), desk.aips()) == (1, [], [])
    desk.restart()
    desk.queue.work()
    assert [report.verdict for report in desk.reports()] == ["accepted"]


def test_each_file_that_a_validator_judges_has_an_event(desk, signer):
    desk.restart(format_check=script('echo "$SIRF_FORMAT"; exit $(cat "$1")'))
    report = desk.send(contents(signer, {"valid": b"0", "unknown": b"3"}))
    judged = f"p:event[p:eventDetail='{Step.FORMAT.detail}']//p:linkingObjectIdentifierValue"
    assert report.texts(judged) == report.ids("object")[:1]
    assert "for 1 of 2 files, no validator" in report.events("success")[Step.SUMMARY.detail]
    files = {"invalid": b"1"}
    assert desk.send(contents(signer, files)).events("failure")[Step.FORMAT.detail] == "text/plain"
    bits = mets_of(files).replace(b'ID="file-0" ', b'ID="file-0" USE="no-file-format-validation" ')
    report = desk.send(contents(signer, files, mets=bits))
    assert (report.verdict, report.texts(judged)) == ("accepted", [])


@pytest.mark.parametrize(
    ("format_name", "status", "outcomes"),
    [
        ("image/tiff", "Well-Formed and valid", ["success"]),
        ("application/pdf", "Well-Formed, but not valid", ["failure"]),
        ("image/jpeg", "Not well-formed", ["failure"]),
        ("image/jpeg", "Unknown", []),
        ("text/xml", "Not well-formed", []),
    ],
)
def test_the_report_of_jhove_decides(desk, signer, format_name, status, outcomes):
    desk.restart(jhove=script(JHOVE))
    report = desk.send(contents(signer, {"a": status.encode()}, format_name=format_name))
    event = f"p:event[p:eventDetail='{Step.FORMAT.detail}']"
    assert report.texts(f"{event}//p:eventOutcome") == outcomes
    assert report.texts(f"{event}//p:linkingAgentIdentifierValue") == ["JHOVE 1.0"] * len(outcomes)
