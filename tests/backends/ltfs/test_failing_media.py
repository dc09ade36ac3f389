"""Bad records, bad drives, worn cartridges, and the habits of other vendors."""

import errno
import os

import pytest

import sirf_core
from sirf_core.errors import Damaged, Refused, Unreachable, Unsupported
from sirf_core.store import open_store
from sirf_core.streams import PieceReader
from sirf_ltfs.media_health import of_lock_state
from sirf_ltfs.mounted_volume import MountedVolume
from sirf_ltfs.tape import check_image, extract_image
from tests.backends.ltfs.drives import BLOCK, Ours, either_ltfs, force, write_plain
from tests.backends.ltfs.images import build, contents, data_records, noise
from tests.backends.ltfs.mounts import mounted
from tests.boxes import entry, found, names, write
from tests.support import sirf, sirf_json

FILES = {f"{number:02}": noise(3 * BLOCK, number) for number in range(12)}


@pytest.fixture
def box(tmp_path):
    sirf_core.add(tmp_path / "box", write(tmp_path / "d", FILES))
    return tmp_path / "box"


@pytest.fixture
def tape(ltfs, image, box):
    """A tracked cartridge with a copy of the box."""
    with ltfs.mount(ltfs.format(image, "BAD001")) as drive:
        sirf_core.copy(box, drive)
        sirf_core.track(drive)
    return image


def imitating(image, *habits):
    options = [word for habit in habits for word in ("--imitate", habit)]
    return mounted(image, image.with_name("drive"), *options)


def the_copy():
    (copy,) = sirf_core.status().collections[0].copies
    return copy


@either_ltfs
def test_a_write_error_says_to_copy_off_and_discard(ltfs, tape, box, tmp_path):
    sirf_core.add(box, write(tmp_path / "more", {"x": noise(60 * BLOCK)}))
    with ltfs.mount(tape) as drive:
        force(drive, write=30)
        said = sirf("copy", box, f"ltfs:{drive}", code=1).stderr
        assert "permanent write error" in said and "discard the cartridge" in said
        assert "permanent write error" in sirf("copy", box, drive, code=2).stderr
    assert "replace: BAD001: copy it to a new cartridge" in sirf("status", code=1).stdout
    with ltfs.mount(tape) as drive:
        assert sirf_core.copy(drive, tmp_path / "saved").files == len(FILES)


def test_a_write_error_that_ltfs_is_slow_to_own_up_to(tmp_path, monkeypatch):
    states = map(of_lock_state, ("0x00", "0x00", "0x40"))
    monkeypatch.setattr(MountedVolume, "lock_state", lambda _: next(states))
    monkeypatch.setattr(MountedVolume, "number", lambda *_: None)
    volume = MountedVolume(str(tmp_path))
    with pytest.raises(Damaged, match="write error"), volume.errors("x", writing=True):
        raise OSError(errno.EROFS, "Read-only file system")


@either_ltfs
@pytest.mark.parametrize("after", [2, 14])
def test_a_failing_drive_condemns_nothing(ltfs, tape, tmp_path, after):
    with ltfs.mount(tape) as drive:
        force(drive, type=1, read=after)
        for command in (("verify",), ("get", "--to", tmp_path / "out", "--keep-damaged")):
            done = sirf(command[0], f"ltfs:{drive}", *command[1:], code=3)
            assert "try the cartridge in another" in done.stdout + done.stderr
    assert (the_copy().damaged, the_copy().replace) == (0, None)
    with ltfs.mount(tape) as drive:
        assert sirf_core.verify(drive).exit_code == sirf_core.status().exit_code == 0


@either_ltfs
@pytest.mark.parametrize("files", [2, 3])
def test_a_failing_drive_condemns_no_small_tape_either(ltfs, image, files):
    with ltfs.mount(ltfs.format(image, "FEW001")) as drive:
        write_plain(drive, {f"{number}": noise(BLOCK, number) for number in range(files)})
    with ltfs.mount(image) as drive:
        force(drive, type=1, read=1)
        assert sirf_core.verify(drive).exit_code == 3


@either_ltfs
def test_damaged_records_are_named_and_the_rest_of_their_files_is_kept(ltfs, tape, tmp_path):
    hurt = ["d/00", "d/01", "d/02", "d/03"]
    for name in hurt:
        os.truncate(data_records(tape, entry(tape, name).key)[1], 100)
    with ltfs.mount(tape) as drive:
        result = sirf_core.verify(drive)
        assert (found(result), result.exit_code) == ([(name, "damaged") for name in hurt], 1)
        assert "sirf repair" in result.findings[0].detail
        got = sirf_core.get(drive, "d/01", to=tmp_path / "out", keep_damaged=True)
    assert f"unreadable bytes {BLOCK} to {2 * BLOCK - 1}" in got.findings[0].detail
    kept = FILES["01"][:BLOCK] + bytes(BLOCK) + FILES["01"][2 * BLOCK :]
    assert (tmp_path / "out/d/01.damaged").read_bytes() == kept
    sirf_core.get(tape, "d/01", to=tmp_path / "from the image", keep_damaged=True)
    assert (tmp_path / "from the image/d/01.damaged").read_bytes() == kept


@either_ltfs
def test_a_check_is_not_answered_from_the_page_cache(ltfs, tape):
    record = data_records(tape, entry(tape, "d/05").key)[1]
    with ltfs.mount(tape) as drive:
        assert sirf_core.verify(drive).exit_code == 0
        record.write_bytes(bytes(BLOCK))
        assert found(sirf_core.verify(drive)) == [("d/05", "damaged")]


@either_ltfs
def test_finalize_locks_the_volume_on_request(ltfs, tape, box):
    with ltfs.mount(tape) as drive:
        assert "the volume is locked" in sirf("finalize", drive, "--lock", "-y").stderr
        assert "already" in sirf("finalize", drive, "--lock", "-y").stderr
    with ltfs.mount(tape) as drive:
        with pytest.raises(OSError, match="Read-only"):
            (drive / "more").write_bytes(b"1")
        assert sirf_core.verify(drive).exit_code == 0
    assert (the_copy().state, the_copy().health.lock) == ("FINALIZED", "locked")
    with pytest.raises(Unsupported, match="no tape"):
        sirf_core.finalize(box, lock=True)
    assert sirf_core.info(box).state == "ACTIVE"


def test_an_image_is_locked_too(image, box):
    sirf_core.copy(box, f"ltfs-image:{image}")
    sirf_core.finalize(image)
    sirf_core.finalize(image, lock=True)
    with pytest.raises(Refused, match="the volume is locked"):
        sirf_core.destroy(image)
    assert check_image(image).findings == []


@pytest.mark.parametrize(
    ("said", "why"),
    [
        ("mediaStorageAlert=0x0000000000040000", "nears the end of its life (TapeAlert 19)"),
        ("mediaPermanentWriteErrors=1", "permanent write error"),
        ("mediaLoads=15000", "loaded 15,000 times"),
    ],
)
def test_a_worn_cartridge_is_shown_until_someone_accepts_it(image, box, tmp_path, said, why):
    sirf_core.copy(box, f"ltfs-image:{image}")
    sirf_core.track(image)
    with imitating(image, said, "mediaRecoveredReadErrors=7", "mediaEncrypted=true") as drive:
        assert why in sirf("ls", drive).stderr
    assert (the_copy().health.recovered_read_errors, the_copy().health.encrypted) == (7, True)
    sirf_core.verify(image)  # where no drive says anything
    assert (
        why in sirf_json("status", "--report", tmp_path / "r.html", code=1)["findings"][0]["detail"]
    )
    assert "Cartridges to replace" in (tmp_path / "r.html").read_text()
    sirf_core.track(image, accept=True)
    assert sirf_core.status().findings == []


def test_trouble_of_the_drive_is_not_held_against_the_cartridge(image, box):
    sirf_core.copy(box, f"ltfs-image:{image}")
    with imitating(image, "mediaStorageAlert=0x80000", "mediaPermanentReadErrors=3") as drive:
        assert "the drive needs cleaning" in sirf("track", drive).stderr
    assert (the_copy().replace, the_copy().health.permanent_read_errors) == (None, 3)


@pytest.mark.parametrize(
    ("stated", "lock", "write_error"),
    [
        *((free, None, False) for free in ("", "0", "0x00000000", "unlocked")),
        ("0x00000001", "locked", False),
        ("0x00000002", "locked for good", False),
        *((bits, "write-protected", False) for bits in ("0x00000004", "0x00000008")),
        *((bits, None, True) for bits in ("0x00000020", "0x00000060", "0x000000a0")),
        ("32", "in the lock state 32", False),
    ],
)
def test_lock_states(stated, lock, write_error):
    assert (of_lock_state(stated).lock, of_lock_state(stated).write_error) == (lock, write_error)


def test_a_lock_in_another_vendors_words(image, box):
    with imitating(Ours.format(image, "HPE001"), "decimal-lock") as drive:
        sirf_core.copy(box, drive)
        sirf_core.finalize(drive, lock=True)
        assert "lock state 256" in sirf("repair", drive, code=2).stderr


@pytest.mark.parametrize("habit", ["late-sync", "busy"])
def test_exit_0_means_that_the_index_is_on_tape(image, box, habit):
    with imitating(Ours.format(image, "HPE001"), habit) as drive:
        sirf("copy", box, drive, env={"SIRF_CHECKPOINT": "0"})
        drive.kill()
    assert sirf_core.verify(image).ok == len(FILES)


def test_an_index_that_came_unasked_is_not_taken_for_ours(image):
    def pieces():
        yield b"early"
        before = drive.ask("indexGeneration")
        drive.ask("sync")
        assert drive.ask("indexGeneration") != before
        yield b" and late"

    with imitating(build(image), "late-sync") as drive:
        with open_store(drive) as store, store.lock():
            store.put("a", PieceReader(pieces()))
            store.sync()
        drive.kill()
    assert contents(image) == {"a": b"early and late"}


def test_room_is_kept_for_the_catalog_however_files_are_counted(image):
    build(image, {f"{number}": b"x" for number in range(500)}, capacity=20 << 20)
    free = []
    for habits in ((), ("files-in-use",)):
        with imitating(image, *habits) as drive, open_store(drive) as store:
            free.append(store.describe().space.free)
    assert free[0] == pytest.approx(free[1], abs=10_000) and free[1] < 19 << 20


@pytest.mark.parametrize("blocks", [15, 36.2])
def test_what_a_tape_took_before_it_ended_early_is_not_written_again(image, box, tmp_path, blocks):
    with imitating(Ours.format(image, "END001"), f"early-end={int(blocks * BLOCK)}") as drive:
        sirf("copy", box, drive, "--span", env={"SIRF_CHECKPOINT": "0"}, code=4)
    first = names(image)
    second = Ours.format(tmp_path / "second", "END002")
    assert sirf_core.copy(box, second, span=True).exit_code == 0
    assert first and sorted(first + (names(second) if first[11:] == [] else [])) == names(box)


def test_a_killed_mount_says_what_the_cartridge_needs(image, box):
    with Ours.mount(Ours.format(image, "DIE001")) as drive:
        drive.kill()
        for place in (drive, f"ltfs:{drive}"):
            with pytest.raises(Unreachable, match="run ltfsck"):
                sirf_core.copy(box, place)


def test_check_and_extract_show_progress(image, tmp_path):
    build(image, {"a": noise(9000), "d/b": noise(100)})
    for work in (check_image, lambda path, **told: extract_image(path, tmp_path / "out", **told)):
        seen = []
        work(image, progress=seen.append)
        last = seen[-1]
        assert (last.bytes_done, last.bytes_total, last.objects_done) == (9100, 9100, 2)
