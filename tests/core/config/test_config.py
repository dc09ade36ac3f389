"""The configuration, and ``@NAME`` wherever a location goes."""

import os
import re
import shutil

import pytest

import sirf_core
from sirf_core.config.reading import read_config
from sirf_core.errors import NotFound, Refused, Unreachable
from sirf_core.execution.workers import Workers
from sirf_core.fixity.visits import reading
from sirf_ltfs.tape import format_image
from tests.boxes import content, flip, found, names, write
from tests.support import sirf
from tests.tending import configure

BOX = '[locations]\nbox = "box"\n'
ONE = '[locations.a]\nlocation = "swift://a"\n'
DEEDS = f'{BOX}[collections.deeds]\nsource = "box"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[location]", "location: there is no such key; did you mean locations?"),
        ("[locations]\nbox = /srv", "box: this is not valid TOML"),
        ("[locations]\nbox = \u201c/srv\u201d", "use straight quotes"),
        ("[locations]\nbox = 7", "locations.box: it must be text"),
        ('[locations]\n"my box" = "b"', 'locations."my box": a name has only'),
        ('[locations]\nbox = "@other"', "locations.box: give a path"),
        (
            '[locations]\nbox = "cdmi+https://me:hunter2@host/x"',
            "locations.box: a location holds no",
        ),
        ('[locations.a]\nsite = "x"', "locations.a.location: it is missing"),
        (ONE + 'intervall = "1y"', "locations.a.intervall: there is no such key; did you mean"),
        (ONE + 'interval = "6m"', "locations.a.interval: '6m' could be read"),
        (ONE + 'bwlimit = "fast"', "locations.a.bwlimit: "),
        (ONE + "jobs = 0", "locations.a.jobs: it must be from 1"),
        (ONE + 'variables.OS_PASSWORD = "hunter2"', "locations.a.variables.OS_PASSWORD: the conf"),
        (
            BOX + '[collections.deeds]\nsource = "bxo"',
            "collections.deeds.source: [locations] has no",
        ),
        (DEEDS + 'copies = ["box"]', "collections.deeds.copies: box is part of the collection"),
        (DEEDS + 'budget = "10"', "collections.deeds.budget: 10 has no unit"),
        ('[tend]\nat = "25:00"', "tend.at: "),
        ('[tend]\nnotify_command = "mail root"', "tend.notify_command: no shell is used"),
        (
            '[tend]\nnotify = ["mailto://me:hunter2@host"]',
            "tend.notify: the configuration holds no",
        ),
    ],
)
def test_a_mistake_is_reported_with_its_key(text, message, tmp_path, monkeypatch):
    monkeypatch.setenv("SIRF_CONFIG", str(write(tmp_path, {"c.toml": text}) / "c.toml"))
    with pytest.raises(Refused, match=re.escape(message)) as raised:
        read_config()
    assert "c.toml" in str(raised.value) and "hunter2" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_may_be_saved_by_a_windows_editor(encoding, tmp_path, monkeypatch):
    write(tmp_path / "sirf-storage", {"config.toml": DEEDS.replace("\n", "\r\n").encode(encoding)})
    monkeypatch.delenv("SIRF_CONFIG")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    assert read_config().collections["deeds"].source.name == "box"


def test_a_name_goes_wherever_a_location_does(tmp_path, source):
    tape = {"location": "ltfs-image:tape", "site": "vault", "interval": "2d", "pack": True}
    configure(tmp_path, {"box": "box", "tape": tape})
    elsewhere = {"cwd": source}
    sirf("add", "@box", source, **elsewhere)
    sirf("copy", "@box", "@tape", **elsewhere)
    assert "two containers" in sirf("diff", "@box", "@tape", **elsewhere).stdout
    assert "magic.json" in sirf("tape", "ls", "@tape", **elsewhere).stdout
    assert sirf_core.info(tmp_path / "tape").packs == 1
    tracked = sirf_core.track("@tape")
    assert (tracked.site, tracked.interval_seconds) == ("vault", 2 * 86400)
    sirf_core.untrack("@tape")
    assert sirf_core.status().collections == []
    assert "did you mean @box?" in sirf("ls", "@bx", code=2).stderr


def test_a_location_has_its_own_options(tmp_path, source):
    configure(tmp_path, {"box": {"location": "box", "pack": True, "jobs": 3, "bwlimit": "1G"}})
    sirf_core.add("@box", source)
    assert sirf_core.info("@box").packs == 1
    with reading("@box") as container, Workers([container], 0, 0) as workers:
        assert workers.width == 3


def test_an_existing_path_wins(tmp_path, source, monkeypatch):
    configure(tmp_path, {"box": "box"})
    monkeypatch.chdir(tmp_path)
    sirf_core.add("./@box", source)
    assert names("@box") and not (tmp_path / "box").exists()


def test_a_tracked_label_is_a_name_but_another_tape_does_not_pass_for_it(tmp_path, source):
    sirf_core.add(f"ltfs-image:{tmp_path}/drive", source)
    sirf_core.track(tmp_path / "drive", label="ARC001", site="vault")
    assert content("@ARC001", "docs/a.txt") == b"alpha"
    (tmp_path / "drive").rename(tmp_path / "shelf")
    format_image(tmp_path / "drive")
    with pytest.raises(Unreachable, match="kept at vault"):
        sirf_core.add("@ARC001", source)
    sirf_core.untrack("@ARC001")
    with pytest.raises(NotFound):
        sirf_core.info("@ARC001")


@pytest.mark.parametrize("known_by", ["configuration", "finding aid"])
def test_repair_needs_no_from(known_by, tmp_path, source):
    box, gone, disk = (tmp_path / name for name in ("box", "a gone one", "disk"))
    sirf_core.add(box, source)
    for copy in (gone, disk):
        sirf_core.copy(box, copy)
        known_by == "finding aid" and sirf_core.track(copy)
    if known_by == "configuration":
        configure(tmp_path, {"disk": "disk", "gone": gone, "box": "box"})
    shutil.rmtree(gone)
    assert sirf_core.repair(box).notes == []
    flip(box, "docs/a.txt")
    result = sirf_core.repair(box)
    assert ([item.source for item in result.repaired], found(result)) == ([str(disk)], [])


def own_login(environment, secret, variable, monkeypatch):
    monkeypatch.setenv(variable, environment[secret])
    return {**environment, secret: f"${variable}"}


@pytest.mark.slow
def test_two_accounts_in_one_command(swift, s3, cdmi, tmp_path, source, monkeypatch):
    accounts = {
        "one": ("swift://namesake", swift.env, "ST_KEY"),
        "two": ("swift://namesake", swift.spare_account(), "ST_KEY"),
        "s3": ("s3://own-login/box", s3.env, "AWS_SECRET_ACCESS_KEY"),
        "cdmi": (cdmi.location(), cdmi.environment, "CDMI_PASSWORD"),
    }
    locations = {}
    for name, (location, environment, secret) in accounts.items():
        login = {k: v for k, v in environment.items() if k not in os.environ}
        variables = own_login(login, secret, f"SECRET_OF_{name}", monkeypatch)
        locations[name] = {"location": location, "variables": variables}
    configure(tmp_path, locations)
    sirf_core.add("@one", source)
    result = sirf_core.tend()
    assert result.findings == []
    assert sorted(copy.label for copy in result.collections[0].copies) == sorted(accounts)
    assert len({sirf_core.info(f"@{name}").id for name in accounts}) == 4
    monkeypatch.delenv("SECRET_OF_two")
    (finding,) = sirf_core.tend().findings
    assert "locations.two.variables.ST_KEY" in finding.detail and "SECRET_OF_two" in finding.detail
