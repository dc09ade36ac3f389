import os
import shutil
import subprocess

import pytest
from lxml import html

import sirf_core
from sirf_core.reports.page import Group, Tally, write_page
from tests.boxes import flip, write
from tests.support import need, sirf

HOSTILE = "<script>document.title='ran'<\\script><img src=x onerror=document.title='ran'>"


def in_chromium(path, profile):
    """Return the page as a browser has it after running whatever it would run."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    need(browser, "opening reports needs Chromium on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    quiet += [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    command = [browser, "--headless", *quiet, *["--no-sandbox"] * (os.geteuid() == 0)]
    command += [f"--user-data-dir={profile}", "--dump-dom", path.as_uri()]
    return html.fromstring(
        subprocess.run(command, capture_output=True, check=True, text=True).stdout
    )


@pytest.mark.parametrize("command", ["verify", "status"])
def test_a_report_shows_names_as_text(box, source, tmp_path, command):
    sirf_core.add(box, write(source, {HOSTILE: "x", b"\xe9\r": "y"}))
    sirf_core.track(box, site=HOSTILE)
    for name in (HOSTILE, "\udce9\r"):
        flip(box, f"docs/{name}")
    sirf_core.verify(box)
    sirf(command, *[box] * (command == "verify"), "--report", tmp_path / "report.html", code=1)
    page = in_chromium(tmp_path / "report.html", tmp_path / "profile")
    assert page.findtext(".//title") != "ran"
    assert page.xpath("//script | //img | //link | //*[@src or @href]") == []
    assert {f"docs/{HOSTILE}", "docs/\\xe9\\r"} <= set(page.xpath("//*[@id='findings']//td/text()"))
    assert page.xpath("//section/@id") == ["verdict", "findings", "ages", "copies", "formats"]
    assert "bad" in page.get_element_by_id("verdict").classes
    assert "sirf repair" in page.get_element_by_id("findings").text_content()
    assert "text/plain" in page.get_element_by_id("formats").text_content()


def test_a_good_report_and_one_that_cannot_be_written(box, source, tmp_path):
    sirf_core.add(box, source)
    assert (
        "cannot be written"
        in sirf("verify", box, "--report", tmp_path / "no/r.html", code=2).stderr
    )
    assert "inside the container" in sirf("verify", box, "--report", f"{box}/r.html", code=2).stderr
    assert "already there" in sirf("status", "--report", source / "a.txt", code=2).stderr
    sirf("verify", box, "--report", tmp_path / "r.html")
    assert html.parse(tmp_path / "r.html").findtext(".//h1") == "Every file is intact"


def test_a_page_stays_small_with_100_000_findings(tmp_path):
    tally = Tally()
    for number in range(500):
        tally.format(f"type/{number}", None, 200, 1)
    group = Group("Missing", "Restore them.", [(f"file {n}", "gone") for n in range(100_000)])
    texts = dict.fromkeys(("title", "level", "verdict", "summary", "method"), "x")
    write_page(tmp_path / "r.html", figures=[], groups=[group], tally=tally, copies=[], **texts)
    text = (tmp_path / "r.html").read_text()
    assert len(text) < 50_000
    assert "And 99,800 more" in text
    assert "488 other formats" in text
