"""What recovery cannot read is neither passed as good nor erased as a leftover."""

import io
import shutil
import tarfile
from contextlib import suppress

import pytest

import sirf_core
from sirf_core.errors import Damaged, Offline, Refused
from sirf_folder import FolderStore
from tests.boxes import (
    both_stores,
    catalog_key,
    content,
    entry,
    keys,
    names,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.misfortune import YEAR, clock_off_by

FILES = {f"d/f{number:02}": noise(20_000, number) for number in range(30)}


@pytest.fixture(params=["clear", "encrypted"])
def recipients(request, age_key):
    return age_key.recipient if request.param == "encrypted" else ()


def forget(box):
    for key in (catalog_key(box), *keys(box, "log/")):
        replace(box, key, None)


def blank(box, key, start, stop=None):
    """Zero a stretch of a stored object, and return the object as it was."""
    data = bytearray(good := stored(box, key))
    data[start:stop] = bytes(len(data[start:stop]))
    replace(box, key, bytes(data))
    return good


def refuse_to_open(monkeypatch, key, error):
    opening = FolderStore.open

    def refuse(store, asked, **options):
        if asked == key:
            raise error("not now")
        return opening(store, asked, **options)

    monkeypatch.setattr(FolderStore, "open", refuse)


def files(box):
    return {name: content(box, name) for name in names(box)}


@pytest.fixture(params=[-210_000, 0, -5000], ids=["its end", "all of it", "part of its index"])
def unread(request, box, tmp_path, recipients):
    """A pack was recovered without its index. Give its key, and its bytes as they were."""
    sirf_core.add(box, write(tmp_path, FILES) / "d", pack=True, encrypt_to=recipients)
    sirf_core.copy(box, tmp_path / "two")
    key = entry(box, "d/f00").key
    good = blank(box, key, request.param)
    forget(box)
    assert any("catalog does not list" in f.detail for f in sirf_core.recover(box).findings)
    return key, good


@both_stores
@pytest.mark.parametrize("is_put_back", [False, True])
def test_nothing_erases_or_passes_a_pack_whose_index_is_unread(box, unread, is_put_back):
    key, good = unread
    if is_put_back:
        replace(box, key, good)
    before, erases = stored(box, key), catalog_key(box) == "catalog.json"
    assert sirf_core.verify(box).exit_code == 1
    for name in names(box)[:1] if erases else ():
        with pytest.raises(Refused, match="catalog does not list"):
            sirf_core.rm(box, name, "asked for")
    sirf_core.gc(box, delete=True, grace="0")
    assert stored(box, key) == before


def test_removing_a_file_of_another_pack_leaves_it_alone(box, unread, tmp_path):
    sirf_core.add(box, write(tmp_path / "e", {"a": "a", "b": "b"}), pack=True)
    assert sirf_core.rm(box, "e/a", "asked for").findings == []
    assert unread[0] in keys(box)


@both_stores
def test_repair_enters_its_files_once_it_is_whole_again(box, unread):
    replace(box, *unread)
    result = sirf_core.repair(box)
    assert result.findings == sirf_core.verify(box).findings == []
    assert any("read the index" in note for note in result.notes)
    assert files(box) == FILES
    sirf_core.rm(box, "d/f00", "asked for")
    assert files(box).keys() == FILES.keys() - {"d/f00"}


def test_repair_from_a_copy_keeps_it_even_when_it_is_written_off(box, unread, tmp_path):
    (finding,) = sirf_core.repair(box, tmp_path / "two").findings
    assert finding.name == unread[0] in keys(box)
    assert "sirf copy" in finding.detail
    sirf_core.copy(tmp_path / "two", box, merge=True)
    assert unread[0] in keys(box)
    before = stored(box, unread[0])
    assert any("stays until" in note for note in sirf_core.recover(box, write_off=True).notes)
    assert sirf_core.repair(box).findings == sirf_core.verify(box).findings == []
    assert files(box) == FILES
    assert stored(box, unread[0]) == before


@pytest.mark.parametrize("is_put_back_first", [False, True])
def test_a_write_off_gives_up_nothing_that_can_be_read(box, unread, is_put_back_first):
    if is_put_back_first:
        replace(box, *unread)
    sirf_core.recover(box, write_off=True)
    replace(box, *unread)
    for name in names(box)[:1]:
        with pytest.raises(Refused, match="sirf repair"):
            sirf_core.rm(box, name, "asked for")
    assert sirf_core.repair(box).findings == []
    assert files(box) == FILES


def test_a_dry_run_foresees_that_the_index_will_be_read(box, unread):
    replace(box, *unread)
    assert not any("--write-off" in f.detail for f in sirf_core.repair(box, dry_run=True).findings)


@pytest.mark.parametrize("how", ["repair", "copy"])
def test_the_true_pack_overrules_a_copy_of_the_rotten_one(box, unread, tmp_path, how):
    sirf_core.copy(box, rotten := tmp_path / "rotten")
    replace(box, *unread)
    if how == "copy":
        sirf_core.verify(box)
        assert sirf_core.copy(rotten, box).mended == 0
    assert sirf_core.repair(box, rotten).findings == []
    assert files(box) == FILES


@pytest.mark.parametrize("is_removed_first", [False, True])
def test_a_file_that_a_copy_brought_is_erased_from_it_too(box, unread, tmp_path, is_removed_first):
    sirf_core.copy(tmp_path / "two", box, merge=True)
    if is_removed_first:
        with suppress(Refused):  # where it is known to lie in the pack
            sirf_core.rm(box, "d/f29", "asked for")
    replace(box, *unread)
    notes = sirf_core.repair(box).notes
    assert any("d/f29" in note for note in notes) == bool(entry(box, "d/f29").removed)
    assert sirf_core.rm(box, "d/f29", "asked for").findings == []
    assert unread[0] not in keys(box)
    assert files(box) == {name: data for name, data in FILES.items() if name != "d/f29"}


def test_a_removed_name_does_not_come_back_in_silence(box, unread, tmp_path):
    sirf_core.add(box, tmp_path / "d")
    with suppress(Refused):
        sirf_core.rm(box, "d/f29", "asked for")
    is_removed = "d/f29" not in names(box)
    replace(box, *unread)
    assert any("d/f29" in note for note in sirf_core.repair(box).notes) == is_removed


def give_up(box):
    damaged = [f.name for f in sirf_core.verify(box).findings if not f.name.startswith("pack-")]
    notes = sirf_core.recover(box, write_off=True).notes
    assert all(any(name in note for note in notes) for name in damaged[:1])
    sirf_core.recover(box, damaged, write_off=True)


def test_it_can_be_put_back_even_after_it_was_erased(box, unread, tmp_path):
    give_up(box)
    sirf_core.add(box, write(tmp_path / "e", {"a": "a"}))
    sirf_core.rm(box, "e/a", "asked for")
    assert unread[0] not in keys(box)
    replace(box, *unread)
    sirf_core.gc(box, delete=True, grace="0")
    assert any("run sirf repair" in note for note in sirf_core.recover(box, adopt=True).notes)
    assert sirf_core.repair(box).findings == sirf_core.verify(box).findings == []
    assert files(box) == FILES


def test_any_removal_takes_what_is_left_of_one_that_was_given_up(box, unread, tmp_path):
    sirf_core.add(box, write(tmp_path / "e", {"a": "a", "b": "b"}))
    assert any(unread[0] in note for note in sirf_core.rm(box, "e/a", "asked for").notes)
    give_up(box)
    result = sirf_core.rm(box, "e/b", "asked for")
    assert result.findings == [] and any("goes too" in note for note in result.notes)
    assert unread[0] not in keys(box)


def test_a_removal_reaches_a_copy_of_the_rotten_bytes(box, unread, tmp_path):
    copied = sirf_core.copy(box, rotten := tmp_path / "rotten")
    assert any("catalog does not list" in note for note in copied.notes)
    replace(box, *unread)
    sirf_core.repair(box)
    sirf_core.rm(box, "d", "asked for")
    assert sirf_core.copy(box, rotten, removals=True).findings == []
    assert sirf_core.copy(rotten, box).findings == names(rotten) == names(box) == []


def test_one_that_comes_back_with_other_damage_is_mended_in_one_go(box, unread, tmp_path):
    replace(box, *unread)
    blank(box, unread[0], 150_000, 150_010)
    assert sirf_core.repair(box, tmp_path / "two").findings == []
    assert files(box) == FILES


@pytest.mark.parametrize("is_put_back", [False, True])
def test_destroy_takes_it_too(box, unread, is_put_back):
    if is_put_back:
        replace(box, *unread)
    result = sirf_core.destroy(box, "asked for")
    assert result.findings == result.notes == []
    assert unread[0] not in keys(box)


def test_one_bad_spot_in_an_encrypted_pack_costs_only_the_files_near_it(box, tmp_path, age_key):
    sirf_core.add(box, write(tmp_path, FILES) / "d", pack=True, encrypt_to=age_key.recipient)
    blank(box, entry(box, "d/f00").key, 150_000, 150_001 + 8)
    forget(box)
    sirf_core.recover(box)
    assert names(box) == sorted(FILES)
    hurt = {f.name for f in sirf_core.verify(box).findings}
    assert 0 < len(hurt) <= 5
    assert all(content(box, name) == FILES[name] for name in FILES.keys() - hurt)


def test_a_tar_behind_a_damaged_header_hides_no_later_file(box, tmp_path):
    header = tarfile.TarInfo("inside")
    header.size = 1 << 20
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w") as archive:
        archive.addfile(header, io.BytesIO(bytes(header.size)))
    docs = write(tmp_path / "d", {"a.tar": tar.getvalue()[:2048], "b": "bravo"})
    sirf_core.add(box, docs, pack=True)
    blank(box, entry(box, "d/b").key, 0, 100)
    forget(box)
    sirf_core.recover(box)
    assert files(box)["d/b"] == b"bravo"


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("error", [Damaged, Offline, Refused])
def test_what_cannot_be_read_at_the_time_is_no_leftover_later(
    box, tmp_path, monkeypatch, error, pack
):
    sirf_core.add(box, write(tmp_path, FILES) / "d", pack=pack)
    key = entry(box, "d/f00").key
    forget(box)
    with monkeypatch.context() as patch:
        refuse_to_open(patch, key, error)
        assert sirf_core.recover(box).exit_code
    before = snapshot(box)[key]
    sirf_core.gc(box, delete=True, grace="0")
    assert stored(box, key) == before
    if pack:
        assert sirf_core.repair(box).findings == []
        assert files(box) == FILES


def test_one_that_was_offline_and_then_proves_damaged_can_be_written_off(
    box, tmp_path, monkeypatch
):
    sirf_core.add(box, write(tmp_path, FILES) / "d", pack=True)
    blank(box, key := entry(box, "d/f00").key, 0)
    forget(box)
    with monkeypatch.context() as patch:
        refuse_to_open(patch, key, Offline)
        sirf_core.recover(box)
        assert sirf_core.recover(box, write_off=True).written_off == 0
    assert sirf_core.recover(box, write_off=True).written_off == 1
    assert sirf_core.verify(box).findings == []


@pytest.fixture
def leftover(box, tmp_path):
    """Give a pack that no commit names, and that lay here while a check passed all around it."""
    sirf_core.add(box, write(tmp_path / "before", {"a": "a"}))
    sirf_core.add(other := tmp_path / "other", write(tmp_path, FILES) / "d", pack=True)
    key = entry(other, "d/f00").key
    shutil.copy(other / key, box)
    sirf_core.add(box, write(tmp_path / "after", {"b": "b"}))
    with clock_off_by(YEAR):
        assert sirf_core.verify(box, record=True).findings == []
    return key


def last_checks(box):
    return {entry(box, name).checked for name in FILES}


def test_a_check_that_never_met_a_leftover_does_not_hide_its_damage(box, leftover):
    blank(box, leftover, 0)
    sirf_core.recover(box, adopt=True)
    assert [(f.name, f.status) for f in sirf_core.verify(box).findings] == [(leftover, "damaged")]
    assert sirf_core.recover(box, write_off=True).written_off == 1
    assert sirf_core.verify(box).findings == []


def test_a_check_that_never_met_a_leftover_does_not_count_for_its_files(box, leftover, tmp_path):
    sirf_core.recover(box, adopt=True)
    assert last_checks(box) == last_checks(tmp_path / "other") != {entry(box, "before/a").checked}


def test_nor_does_it_count_for_files_that_repair_enters(box, leftover):
    good = blank(box, leftover, 0)
    sirf_core.recover(box, adopt=True)
    replace(box, leftover, good)
    sirf_core.repair(box)
    replace(box, catalog_key(box), None)
    sirf_core.recover(box)
    assert last_checks(box) == {None}


def test_damage_in_an_encrypted_leftover_is_told(box, tmp_path, age_key):
    sirf_core.add(box, write(tmp_path / "before", {"a": "a"}), encrypt_to=age_key.recipient)
    shutil.copytree(box, other := tmp_path / "other")
    sirf_core.add(other, write(tmp_path, FILES) / "d", pack=True)
    shutil.copy(other / (key := entry(other, "d/f00").key), box)
    blank(box, key, 100_000, 100_010)
    findings = sirf_core.recover(box, adopt=True).findings
    assert [(f.name, f.status) for f in findings] == [(key, "damaged")]
