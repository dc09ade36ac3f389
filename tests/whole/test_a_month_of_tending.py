"""Thirty nights of ``sirf tend --quiet`` over a folder, real Swift, S3 and a tape image."""

import shutil
import subprocess
import threading
from pathlib import Path

import pytest
from click.testing import CliRunner

import sirf_core
from sirf_core.cli.app import sirf
from tests.boxes import flip, lose, noise, write
from tests.misfortune import clock_off_by
from tests.servers.fault_proxy import FaultProxy
from tests.support import SIRF, tree
from tests.tending import Receiver, configure

pytestmark = pytest.mark.slow

COPIES = ("@box", "@swift", "@s3", "@tape")
# What goes wrong before a night. A budget of a quarter finds damage within five.
DAMAGE = {
    2: (flip, "@box", "deeds/1"),
    5: (lose, "@swift", "deeds/2"),
    8: (flip, "@s3", "deeds/3"),
    11: (flip, "@tape", "deeds/4"),
    22: (flip, "@swift", "deeds/5"),
    23: (flip, "@box", "deeds/5"),
}
ACCESSIONS, OUTAGE, KILLED, SHELVED, FETCHED = (4, 14, 17, 24), (14, 15), 17, 12, 22


def kill_a_run_as_it_uploads(proxy):
    reached, killed = threading.Event(), threading.Event()

    def hang(exchange):
        reached.set()
        killed.wait(60)

    proxy.inject(hang, "PUT", "/box/")
    with subprocess.Popen([SIRF, "tend", "--quiet"]) as process:
        try:
            assert reached.wait(60)
        finally:
            process.kill()
            killed.set()


def test_a_month(tmp_path, swift_location, s3_location, s3, monkeypatch):
    deeds = write(tmp_path / "deeds", {str(n): noise(2000, n) for n in range(8)})
    with clock_off_by(-KILLED * 86400):  # so that the real clock is right for the killed run
        sirf_core.add(tmp_path / "box", deeds)
    monkeypatch.setenv("SIRF_RETRIES", "1")
    locations = {
        "box": "box",
        "swift": swift_location,
        "s3": {"location": s3_location, "pack": True},
        "tape": {
            "location": "ltfs-image:tape",
            "interval": "20d",
            "budget": "due",
            "site": "vault",
        },
    }
    told = {}
    with Receiver() as receiver, FaultProxy(s3.env["AWS_ENDPOINT_URL"]) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        configure(tmp_path, locations, {**receiver.settings, "reports": "reports"}, budget="25%")
        for night in range(1, 31):
            with clock_off_by((night - KILLED) * 86400 + night):
                if night in DAMAGE:
                    harm, *where = DAMAGE[night]
                    harm(*where)
                if night in ACCESSIONS:
                    sirf_core.add("@box", write(deeds, {f"night {night}": noise(2000, -night)}))
                if night in (SHELVED, FETCHED):
                    places = [tmp_path / "tape", tmp_path / "shelf"]
                    shutil.move(*(places if night == SHELVED else reversed(places)))
                proxy.heal()
                if night in OUTAGE:
                    proxy.inject(lambda exchange: None, times=10**6)
                if night == KILLED:
                    kill_a_run_as_it_uploads(proxy)
                    continue
                pings, done = (
                    receiver.pings,
                    CliRunner().invoke(
                        sirf, ["tend", "--quiet"], standalone_mode=False, catch_exceptions=False
                    ),
                )
                if night in OUTAGE:
                    assert sirf_core.diff("@box", "@swift").exit_code == 0 or night > OUTAGE[0]
            if message := receiver.take():
                told[night] = message
            assert bool(done.output) == bool(message), (night, done.output)
            assert done.return_value == {21: 1, **dict.fromkeys(OUTAGE, 3)}.get(night, 0), message
            assert receiver.pings - pings == (done.return_value == 0)

        def nights_with(text):
            return [night for night, message in told.items() if text in message]

        expected = {1, *OUTAGE, KILLED + 1, 21}
        assert nights_with("made: @") == [1]
        assert nights_with("not checked: @s3") == [*OUTAGE]
        assert nights_with("was cut off") == [KILLED + 1]
        assert nights_with("fetch the tape") == [21]
        for night, (_, copy, name) in DAMAGE.items():
            (mended,) = nights_with(f"mended: {copy}: {name}:")
            assert mended == FETCHED if copy == "@tape" else night <= mended <= night + 5
            expected.add(mended)
        assert told.keys() == expected
        assert len(list((tmp_path / "reports").iterdir())) == 29
        with clock_off_by((31 - KILLED) * 86400):
            assert sirf_core.status(copies=4).exit_code == 0
            for copy in COPIES:
                assert sirf_core.verify(copy).exit_code == 0
                sirf_core.get(copy, to=tmp_path / f"from {copy}")
                assert tree(Path(tmp_path, f"from {copy}", "deeds")) == tree(deeds)
