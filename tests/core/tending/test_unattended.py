"""How a run tells of itself: output, report, log, metrics, notification, ping and timers."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import sirf_core
from sirf_core.aid import tended
from tests.boxes import flip, names, write
from tests.support import sirf, sirf_json
from tests.tending import Receiver, configure, statuses

TWO = {"box": "box", "disk": "disk"}
HOSTILE = "docs/$(touch pwned)`touch pwned`;<b>\nfake: line"


@pytest.fixture
def here(tmp_path, source, monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "0")
    sirf_core.add(tmp_path / "box", write(source, {HOSTILE[5:]: "hostile"}))
    return tmp_path


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


def metrics(path):
    families = text_string_to_metric_families(path.read_text())
    return {
        (s.name, s.labels["collection"], s.labels.get("location")): s.value
        for family in families
        for s in family.samples
    }


def test_quiet_prints_only_trouble(here):
    configure(here, TWO)
    assert sirf("tend", "--quiet").stdout.startswith("made: @disk: a new container at /")
    done = sirf("tend", "--quiet")
    assert done.stdout + done.stderr == ""
    flip("@disk", "docs/a.txt")
    assert sirf("tend", "-q").stdout.startswith("mended: @disk: docs/a.txt: it was damaged")
    assert "@disk: 4 files ok" in sirf("tend").stdout
    shutil.rmtree(here / "disk")
    (finding,) = sirf_json("tend", code=1)["findings"]
    assert [finding[key] for key in ("collection", "location", "status")] == [
        *("deeds", "disk", "missing")
    ]


def test_each_run_has_its_report_and_its_lines_in_the_log(here):
    configure(here, TWO, {"reports": "out/reports", "log": "out/tend.log"})
    first = sirf_core.tend()
    flip("@disk", HOSTILE)
    second = sirf_core.tend()
    assert sorted(map(str, (here / "out/reports").iterdir())) == sorted(
        [first.report, second.report]
    )
    assert first.started[:10] in first.report and "All is well<" in Path(first.report).read_text()
    page = Path(second.report).read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    lines = (here / "out/tend.log").read_text().splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z ", line) for line in lines)
    assert sum("ended with exit code 0" in line for line in lines) == 2
    assert any("mended: @disk: docs/$(touch" in line for line in lines)


def test_metrics_tell_of_every_collection(here, source):
    path = configure(here, TWO, {"metrics": "sirf.prom"})
    sirf_core.add(here / "maps", source)
    text = path.read_text().replace('{"box"', '{"maps" = "maps", "box"')
    path.write_text(text.replace('{"deeds"', '{"maps" = {"source" = "maps"}, "deeds"'))
    sirf_core.tend()
    good = metrics(here / "sirf.prom")
    assert good["sirf_copy_files", "deeds", "disk"] == 4
    flip("@maps", "docs/a.txt")
    sirf_core.tend("maps")
    bad = metrics(here / "sirf.prom")
    assert bad["sirf_copy_damaged_files", "maps", "maps"] == 1
    assert bad["sirf_tend_findings", "maps", None] and not bad["sirf_tend_findings", "deeds", None]
    for name in ("deeds", "maps"):
        key = "sirf_tend_last_success_timestamp_seconds", name, None
        assert bad[key] == good[key] > 0


def test_only_trouble_is_notified_and_only_success_is_pinged(here, receiver):
    configure(here, TWO, receiver.settings)
    sirf_core.copy("@box", "@disk")
    sirf_core.tend()
    assert (receiver.take(), receiver.pings) == ("", 1)
    sirf_core.tend(dry_run=True)
    shutil.rmtree(here / "disk")
    result = sirf_core.tend()
    message = receiver.take()
    assert "1 finding needs a person" in message and "missing: @disk:" in message
    assert result.report in message and receiver.pings == 1


def test_what_could_not_be_delivered_goes_out_with_the_next_run(here, receiver):
    configure(here, TWO, {**receiver.settings, "log": "log", "metrics": "m.prom"})
    sirf_core.tend()
    success = "sirf_tend_last_success_timestamp_seconds", "deeds", None
    before = tended.recall("deeds").last_success
    flip("@disk", "docs/a.txt")
    receiver.status = 500
    for _ in range(2):
        assert statuses(sirf_core.tend().findings) == [("tend.notify[1]", "failed")]
    assert (
        metrics(here / "m.prom")[success]
        == round(before)
        == round(tended.recall("deeds").last_success)
    )
    receiver.status = 200
    assert sirf_core.tend().exit_code == 0
    assert receiver.take().count("mended: @disk: docs/a.txt") == 1
    sirf_core.tend()
    assert receiver.take() == "" and "s3cret" not in (here / "log").read_text()


def test_a_ping_that_fails_is_told(here, receiver):
    told = ["sh", "-c", f"cat > '{here}/told'"]
    configure(here, TWO, {"ping": receiver.settings["ping"], "notify_command": told})
    receiver.status = 503
    done = sirf("tend", "-q", code=3)
    assert "tend.ping" in done.stdout and "s3cret" not in done.stdout + done.stderr
    assert "tend.ping" in (here / "told").read_text()


def test_a_command_gets_names_as_data(here, monkeypatch):
    monkeypatch.chdir(here)
    script = (
        "import os, sys; open('got', 'w').write(os.environ['SIRF_EXIT_CODE'] + sys.stdin.read())"
    )
    configure(here, TWO, {"notify_command": [sys.executable, "-c", script]})
    sirf_core.copy("@box", "@disk")
    sirf_core.tend()
    assert not (here / "got").exists()
    flip("@disk", HOSTILE)
    sirf_core.tend()
    got = (here / "got").read_text()
    assert got.startswith("0sirf tend") and HOSTILE.replace("\n", r"\n") in got
    assert not (here / "pwned").exists()


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"notify": "$UNSET_ADDRESS"}, "tend.notify[1]"),
        ({"notify": "nonsense://s3cret"}, "tend.notify[1]"),
        ({"notify_command": ["./absent"]}, "tend.notify_command"),
        ({"reports": "config.toml/reports"}, "tend.reports"),
        ({"log": "config.toml/log"}, "tend.log"),
        ({"metrics": "config.toml/sirf.prom"}, "tend.metrics"),
    ],
)
def test_a_broken_way_of_telling_is_a_finding_and_stops_no_work(here, settings, key):
    configure(here, TWO, settings)
    result = sirf_core.tend()
    assert statuses(result.findings) == [(key, "failed")] and "s3cret" not in str(result)
    assert names("@disk") == names("@box")


def test_a_trial_notification(here, receiver):
    configure(here, TWO, receiver.settings)
    assert sirf("tend", "--test-notify").stdout == "sent: tend.notify[1]\n"
    assert "a trial" in receiver.take() and not (here / "disk").exists()


@pytest.fixture
def odd(here, receiver):
    """A configuration in a folder whose name needs quoting, with a secret in its file."""
    folder = here / '50% of it\'s "here"'
    folder.mkdir()
    configure(folder, {"box": "../box", "disk": "../disk"}, {"at": "3:05", "ping": "$PING"})
    sirf_core.copy("@box", "@disk")
    (folder / "tend.env").write_text(f"PING={receiver.settings['ping']}\n")
    return folder


def test_the_cron_line_works_in_crons_bare_environment(odd, receiver):
    line = sirf("tend", "--print-timer", "cron").stdout.splitlines()[-1]
    assert line.startswith("5 3 * * * ") and not re.search(r"(?<!\\)%", line)
    command = line.split(" ", 5)[5].replace(r"\%", "%")
    env = {"PATH": "/usr/bin:/bin", "HOME": os.devnull}
    done = subprocess.run(["/bin/sh", "-c", command], env=env, cwd="/", capture_output=True)
    assert (done.returncode, done.stdout + done.stderr, receiver.pings) == (0, b"", 1)
    assert sirf_core.status(copies=2).exit_code == 0


def test_systemd_accepts_the_units(odd, tmp_path):
    parts = re.split(r"# Save this as \S+/(\S+)\n", sirf("tend", "--print-timer").stdout)[1:]
    units = write(tmp_path / "units", dict(zip(parts[::2], parts[1::2], strict=True)))
    assert "OnCalendar=*-*-* 03:05:00" in (units / "sirf-tend.timer").read_text()
    assert "#   PING=" in (units / "sirf-tend.service").read_text()
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    done = subprocess.run(["systemd-analyze", "verify", *units.iterdir()], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
