"""Glacier and Deep Archive on moto. It restores at once, so a relay makes a restore take time."""

import re
from urllib.parse import urlsplit

import pytest

import sirf_core
from sirf_core.container import cold, erasure
from sirf_core.errors import Offline, Refused
from tests.boxes import content, entry, flip, found, keys, names, noise, write
from tests.servers import fault_proxy as faults
from tests.support import sirf, sirf_json, tree

pytestmark = pytest.mark.slow

FILES = {"large": noise(2 << 20), "a": noise(3000, 1), "b": noise(3000, 2), "c": noise(3000, 3)}


class Archive:
    """Holds every restore back until ``finish``, as the real service does for hours."""

    def __init__(self, proxy, client, location):
        self.box, self._client, self._bucket = location, client, location.split("/")[2]
        self.requests, self._under_way = [], set()
        proxy.inject(self._answer, times=faults.ALWAYS)

    def _answer(self, exchange):
        url = urlsplit(exchange.path)
        key = url.path.partition("/box/")[2]
        if url.query.startswith("restore"):
            tier, days = (
                re.search(f"<{n}>(.*?)<", exchange.body.decode())[1] for n in ("Tier", "Days")
            )
            self.requests.append((key, tier, int(days)))
            self._under_way.add(key)
            return faults.status(202)(exchange)
        answer = exchange.forward()
        if exchange.command == "HEAD" and key in self._under_way:
            answer.headers["x-amz-restore"] = 'ongoing-request="true"'
        return exchange.answer(answer)

    def finish(self, *_):
        while self._under_way:
            place = {"Bucket": self._bucket, "Key": f"box/{self._under_way.pop()}"}
            self._client.restore_object(**place, RestoreRequest={"Days": 1})

    def freeze(self, chosen):
        """Do what a lifecycle rule would, to the objects whose key and tags are chosen."""
        for item in self._client.list_objects_v2(Bucket=self._bucket, Prefix="box/")["Contents"]:
            place = {"Bucket": self._bucket, "Key": item["Key"]}
            tags = {
                t["Key"]: t["Value"] for t in self._client.get_object_tagging(**place)["TagSet"]
            }
            if chosen(item["Key"].removeprefix("box/"), tags):
                self._client.copy_object(**place, CopySource=place, StorageClass="DEEP_ARCHIVE")


def by_the_manuals_rule(_key, tags):
    return tags.get("sirf-archive") == "yes"


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "docs", FILES)


@pytest.fixture
def warm(s3, s3_location, source, monkeypatch):
    with faults.FaultProxy(s3.url) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        sirf_core.add(s3_location, source, pack=True)
        archive = Archive(proxy, s3.client(), s3_location)
        monkeypatch.setattr(cold, "time", type("Hours", (), {"sleep": archive.finish}))
        yield archive


@pytest.fixture
def archive(warm):
    """A container with one pack and one large file, both offline."""
    warm.freeze(by_the_manuals_rule)
    return warm


def test_a_file_goes_to_deep_archive_and_comes_back(s3_location, source, tmp_path):
    sirf("add", f"{s3_location}?storage_class=DEEP_ARCHIVE", source)
    get = ("get", s3_location, "--to", tmp_path / "out")
    assert "--restore TIER asks" in sirf(*get, code=3).stderr
    assert "--restore asks" in sirf("cat", s3_location, "docs/a", code=3).stderr
    sirf(*get, "--restore", "bulk", "--wait")
    assert tree(tmp_path / "out/docs") == tree(source)


def test_nothing_is_restored_unasked(archive, tmp_path):
    box = archive.box
    assert len(names(box)) == 4
    assert sirf_core.log(box).findings == []
    for result in (
        sirf_core.get(box, to=tmp_path / "out", wait=True),
        sirf_core.verify(box),
        sirf_core.copy(box, tmp_path / "copy"),
        sirf_core.repair(box, restore="bulk"),
    ):
        assert (result.exit_code, result.restoring) == (3, 0)
    sirf_core.copy(box, tmp_path / "copy", restore="bulk", dry_run=True)
    assert archive.requests == []


def test_get_asks_once_for_each_object_and_finishes_on_a_later_run(archive, source, tmp_path):
    get = ("get", archive.box, "--to", tmp_path / "out", "--restore", "standard")
    for _ in range(2):
        result = sirf_json(*get, "--restore-days", 3, code=3)
        assert result["restoring"] == 2
        assert [f["detail"] for f in result["findings"]] == ["offline: it is being restored"] * 4
    needed = {entry(archive.box, f"docs/{name}").key for name in FILES}
    assert sorted(archive.requests) == sorted((key, "Standard", 3) for key in needed)
    archive.finish()
    sirf(*get[:4])
    assert tree(tmp_path / "out/docs") == tree(source)


def test_get_asks_only_for_what_it_lacks(archive, tmp_path):
    write(tmp_path / "out/docs", {"large": FILES["large"]})
    result = sirf_core.get(archive.box, to=tmp_path / "out", restore="bulk", wait=True)
    assert (result.exit_code, result.files, result.already_there, result.notes) == (0, 3, 1, [])
    assert archive.requests == [(entry(archive.box, "docs/a").key, "Bulk", 7)]


def test_wait_alone_finishes_what_was_asked_for_earlier(archive):
    assert sirf_core.verify(archive.box, restore="bulk").restoring == 2
    result = sirf_core.verify(archive.box, wait=True)
    assert (result.ok, result.findings, len(archive.requests)) == (4, [], 2)


def test_a_budget_limits_what_is_restored(archive):
    assert sirf_core.verify(archive.box, budget="1K", restore="bulk", wait=True).exit_code == 0
    assert len(archive.requests) == 1
    assert sirf_core.verify(archive.box, budget="1K", restore="bulk").restoring == 1
    assert len(set(archive.requests)) == len(archive.requests) == 2
    with pytest.raises(Refused, match="budget of time"):
        sirf_core.verify(archive.box, budget="2h", restore="bulk")


@pytest.mark.parametrize("wait", [False, True])
def test_copy(archive, tmp_path, wait):
    result = sirf_core.copy(archive.box, tmp_path / "copy", restore="bulk", wait=wait)
    if not wait:
        assert (result.exit_code, result.restoring, result.files) == (3, 2, 0)
        archive.finish()
        result = sirf_core.copy(archive.box, tmp_path / "copy")
    assert (result.exit_code, result.files, len(archive.requests)) == (0, 4, 2)
    assert sirf_core.diff(archive.box, tmp_path / "copy").findings == []


def test_repair_restores_only_what_no_warm_copy_has(warm, tmp_path):
    hurt, other = tmp_path / "hurt", tmp_path / "other"
    for copy in (hurt, other):
        sirf_core.copy(warm.box, copy)
    warm.freeze(by_the_manuals_rule)
    for copy, name in ((hurt, "a"), (hurt, "large"), (other, "large")):
        flip(copy, f"docs/{name}")
    result = sirf_core.repair(hurt, [warm.box, other], restore="bulk")
    assert (found(result), result.restoring) == ([("docs/large", "damaged")], 1)
    assert sirf_core.repair(hurt, [warm.box, other], wait=True).exit_code == 0
    assert [key for key, *_ in warm.requests] == [entry(hurt, "docs/large").key]
    assert content(hurt, "docs/large") == FILES["large"]


@pytest.mark.parametrize("name", ["docs/large", "docs/a"])
def test_known_damage_is_mended_though_the_object_is_offline(warm, tmp_path, name):
    sirf_core.copy(warm.box, tmp_path / "copy")
    flip(warm.box, name)
    assert sirf_core.verify(warm.box).exit_code == 1
    warm.freeze(lambda key, _: key == entry(warm.box, name).key)
    result = sirf_core.repair(warm.box, tmp_path / "copy", restore="bulk", wait=True)
    assert [item.name for item in result.repaired] == [name]
    assert len(warm.requests) == (name == "docs/a")  # whose neighbours must leave the pack
    assert sirf_core.verify(warm.box).findings == []


def test_a_source_that_is_known_to_be_bad_is_not_paid_for_first(warm, tmp_path):
    hurt, good = tmp_path / "hurt", warm.box.replace("/box", "/good")
    sirf_core.copy(warm.box, hurt)
    sirf_core.copy(warm.box, f"{good}?storage_class=GLACIER")
    for box in (hurt, warm.box):
        flip(box, "docs/large")
    sirf_core.verify(warm.box)
    warm.freeze(lambda key, tags: key == entry(warm.box, "docs/large").key)
    assert sirf_core.repair(hurt, [warm.box, good], restore="bulk").restoring == 1
    assert [key for key, *_ in warm.requests] == [""]  # which is outside the first one's prefix


def test_a_pack_that_cannot_be_emptied_is_not_restored(warm):
    flip(warm.box, "docs/a")
    sirf_core.verify(warm.box)
    warm.freeze(by_the_manuals_rule)
    assert sirf_core.repair(warm.box, restore="bulk").exit_code == 1
    assert warm.requests == []


def test_what_cannot_be_read_back_replaces_nothing(warm, tmp_path):
    sirf_core.copy(warm.box, tmp_path / "copy")
    before, cold_box = keys(warm.box), f"{warm.box}?storage_class=DEEP_ARCHIVE"
    with pytest.raises(Refused, match="cannot be read back"):
        sirf_core.rm(cold_box, "docs/b", "test")
    assert keys(warm.box) == before
    flip(warm.box, "docs/a")
    result = sirf_core.repair(cold_box, tmp_path / "copy")
    assert (result.exit_code, result.repaired) == (1, [])
    assert content(warm.box, "docs/b") == FILES["b"]
    assert sirf_core.repair(warm.box, tmp_path / "copy").exit_code == 0
    assert sirf_core.gc(warm.box).leftovers == []


def test_a_whole_pack_is_removed_without_a_restore(archive):
    pack = entry(archive.box, "docs/a").key
    with pytest.raises(Refused, match="--restore TIER"):
        sirf_core.rm(archive.box, "docs/a", "test")
    assert sirf_core.rm(archive.box, ["docs/a", "docs/b", "docs/c"], "test").findings == []
    assert (pack in keys(archive.box), archive.requests) == (False, [])


def test_a_dropped_pack_that_is_offline_goes_only_once_it_has_been_looked_into(warm, monkeypatch):
    old = entry(warm.box, "docs/a").key
    with monkeypatch.context() as cut_off:
        cut_off.setattr(erasure, "erase", lambda *_: [])
        sirf_core.rm(warm.box, "docs/a", "test")
    flip(warm.box, "docs/b")  # which nobody knows yet
    warm.freeze(lambda key, _: key == old)
    gc = ("gc", warm.box, "--delete", "--grace", "0")
    assert "--restore TIER looks into it" in sirf(*gc).stdout
    assert sirf_json(*gc, "--restore", "bulk")["restoring"] == 1
    (left,) = sirf_core.gc(warm.box, delete=True, grace="0", wait=True).leftovers
    assert "the last good bytes of docs/b" in left.detail
    sirf("recover", warm.box)
    assert content(warm.box, "docs/b") == FILES["b"]
    assert [key for key, *_ in warm.requests] == [old]


def test_an_empty_file_is_not_worth_a_restore(warm, tmp_path):
    sirf_core.add(warm.box, write(tmp_path, {"empty": b""}) / "empty")
    warm.freeze(by_the_manuals_rule)
    assert sirf_core.get(warm.box, "empty", to=tmp_path / "out", restore="bulk").files == 1
    assert content(warm.box, "empty") == b""
    assert sirf_core.copy(warm.box, tmp_path / "copy").files == 1
    assert warm.requests == []


def test_a_renamed_file_stays_until_its_successor_has_been_read_back(warm, source, tmp_path):
    sirf_core.copy(warm.box, home := tmp_path / "home")
    sirf_core.add(home, source / "large", name="renamed")
    sirf_core.rm(home, "docs/large", "renamed")
    for _ in range(2):
        result = sirf_core.copy(home, f"{warm.box}?storage_class=GLACIER", removals=True)
        assert ("docs/large", "conflict") in found(result)
    assert sirf_core.verify(warm.box, "renamed", restore="bulk", wait=True).ok == 1
    assert sirf_core.copy(home, warm.box, removals=True).removed == 1


def test_a_refused_restore_is_explained(archive, tmp_path, s3, monkeypatch):
    with faults.FaultProxy(s3.url) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        proxy.inject(faults.status(403), "POST", times=faults.ALWAYS)
        result = sirf_core.get(archive.box, to=tmp_path / "out", restore="bulk", wait=True)
    assert (result.exit_code, result.restoring) == (3, 0)
    assert "2 restores could not be asked for" in result.notes[0]


def test_with_the_catalog_offline_the_records_serve(warm, source, tmp_path):
    warm.freeze(lambda key, _: key == "catalog.json")
    assert "its catalog is offline" in sirf("ls", warm.box).stderr
    sirf("get", warm.box, "--to", tmp_path / "out")
    assert found(sirf_core.verify(warm.box)) == [("catalog.json", "unchecked")]
    with pytest.raises(Offline, match="sirf recover"):
        sirf_core.rm(warm.box, "docs/a", "test")
    assert sirf_core.recover(warm.box).catalog_rebuilt
    assert sirf_core.verify(warm.box).findings == []
    assert warm.requests == []


def test_a_container_that_is_offline_altogether_comes_back(warm, source, tmp_path):
    warm.freeze(lambda *_: True)
    with pytest.raises(Offline, match="--restore TIER"):
        names(warm.box)
    with pytest.raises(Offline, match="being restored"):
        sirf_core.get(warm.box, to=tmp_path / "out", restore="bulk")
    assert sirf_core.get(warm.box, to=tmp_path / "out", restore="bulk", wait=True).exit_code == 0
    assert tree(tmp_path / "out/docs") == tree(source)
    assert len(set(warm.requests)) == len(warm.requests)
