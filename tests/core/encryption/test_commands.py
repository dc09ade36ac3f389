"""Encrypted containers as their users meet them."""

import hashlib
import json
import os
import shutil
import stat
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyrage
import pytest

import sirf_core
from sirf_core.aid.home import aid_path
from sirf_core.container.magic import Magic
from sirf_core.errors import CatalogError, NoKey, Refused
from tests.boxes import (
    content,
    entry,
    every_store,
    flip,
    found,
    keys,
    noise,
    replace,
    snapshot,
    stored,
    write,
)
from tests.encrypting import Key, audit, without_key
from tests.support import sirf, sirf_json, tree

FILES = {"Zanzibar.txt": b"the sultan's secret", "big.bin": noise(5 << 20), "empty": b""}


@pytest.fixture
def key(age_key):
    return age_key


@pytest.fixture
def docs(tmp_path):
    return write(tmp_path / "docs", FILES)


@pytest.fixture
def sealed(box, docs, key):
    metadata = sirf_core.Metadata(message="from Timbuktu")
    assert sirf_core.add(box, docs, encrypt_to=key.recipient, metadata=metadata).exit_code == 0
    return box


def spoil(box, key, at=-1):
    data = bytearray(stored(box, key))
    data[at] ^= 1
    replace(box, key, bytes(data))


def telltales():
    digests = [hashlib.sha256(data).hexdigest().encode() for data in FILES.values()]
    return [b"Zanzibar", b"sultan", b"Timbuktu", FILES["big.bin"][-64:], *digests[:2]]


def search(folder):
    """Return the telltales that are in any file's bytes, name or extended attributes."""
    seen = set()
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        with open(path, "rb") as file:
            attributes = [os.getxattr(path, name) for name in os.listxattr(path)]
            everything = b"".join([os.fsencode(path), file.read(), *attributes])
        seen |= {word for word in telltales() if word in everything}
    return seen


@every_store
@pytest.mark.parametrize("pack", [False, True])
def test_a_copy_is_the_same_but_for_what_the_store_sees(box, docs, key, tmp_path, pack):
    sirf_core.add(clear := tmp_path / "clear", docs)
    assert sirf_core.copy(clear, box, encrypt_to=key.recipient, pack=pack).exit_code == 0
    for name, data in snapshot(box).items():
        if name not in ("magic.json", "README.txt") and not name.startswith("sums/"):
            pyrage.decrypt(data, [key.identity])
        assert not any(word in data for word in telltales())
    assert sirf_core.diff(clear, box).exit_code == 0
    assert sirf_core.get(box, to=tmp_path / "back").exit_code == 0
    assert tree(tmp_path / "back/docs") == tree(docs)
    assert sirf_core.validate(box).findings == []
    assert sirf_core.rm(box, "docs/Zanzibar.txt", "asked for").exit_code == 0
    assert sirf_core.verify(box).findings == audit(box).findings == []
    assert sirf_core.gc(box).exit_code == 0
    assert sirf_core.info(box).recipients == [key.recipient]
    back = sirf_core.copy(box, tmp_path / "clear again")
    assert any("this copy is not" in note for note in back.notes)
    assert sirf_core.destroy(box).exit_code == 0
    assert audit(box).findings == []


@pytest.mark.parametrize("box", ["folder", "tape"], indirect=True)
def test_the_medium_has_no_telltale(sealed, docs, tmp_path):
    assert search(tmp_path / "box") == set()
    sirf_core.add(sealed + "2", docs, metadata=sirf_core.Metadata(message="from Timbuktu"))
    assert search(tmp_path / "box2") == set(telltales())


@pytest.mark.slow
def test_on_swift_the_disk_has_no_telltale_and_a_storlet_finds_rot(
    swift, swift_location, key, docs
):
    box, name = swift_location, swift_location.split("//")[1].partition("?")[0]
    sirf("add", box, docs, "-m", "from Timbuktu", "--encrypt-to", key.recipient)
    big = entry(box, "docs/big.bin").key
    assert (
        search(next(p for p in swift.data_file(name, big).parents if p.name == "objects").parent)
        == set()
    )
    keyless = {"SIRF_IDENTITY": ""}
    result = sirf_json("verify", box, env=keyless)
    assert result["ciphertext"] and result["methods"]["storlet"] >= 1
    assert result["bytes_transferred"] < 100_000
    assert sirf_json("verify", box, "--where", "server")["methods"]["read"] == 0
    swift.flip_byte(name, big, 3 << 20)
    result = sirf_json("verify", box, "--where", "server", "--itemize", env=keyless, code=1)
    (bad,) = (item for item in result["objects"] if item["status"] != "ok")
    assert (bad["name"], bad["status"], bad["method"]) == (big, "damaged", "storlet")


def test_nothing_is_made_until_a_key_is_shown(tmp_path, docs, key):
    box, other = tmp_path / "box", Key(tmp_path / "other")
    sirf_core.add(tmp_path / "clear", docs)
    for command in (["init", box], ["add", box, docs], ["copy", tmp_path / "clear", box]):
        for identity, why in (("", "is not set"), (str(key.path), "none of these")):
            said = sirf(
                *command, "--encrypt-to", other.recipient, env={"SIRF_IDENTITY": identity}, code=2
            )
            assert why in said.stderr and not box.exists()
    sirf(
        "add",
        box,
        "-",
        "--name",
        "a",
        "--encrypt-to",
        other.recipient,
        "--encrypt-to",
        key.recipient,
        input="alpha",
    )
    with other.in_use():
        assert content(box, "a") == b"alpha"
    assert other.recipient in sirf("info", box).stdout


@pytest.mark.parametrize("magic", ["sound", "damaged", "gone"])
def test_a_missing_or_wrong_key_is_never_damage(sealed, docs, tmp_path, magic):
    sirf_core.track(sealed)
    if magic != "sound":
        replace(sealed, "magic.json", None if magic == "gone" else b"{")
    before, wrong = snapshot(sealed), Key(tmp_path / "wrong")
    commands = [
        sirf_core.info,
        sirf_core.recover,
        sirf_core.validate,
        sirf_core.gc,
        lambda box: sirf_core.add(box, docs),
        lambda box: sirf_core.copy(box, tmp_path / "copy"),
        lambda box: sirf_core.keep_open(box).__enter__(),
    ]
    for command in commands:
        with without_key(), pytest.raises(NoKey, match="is encrypted; set SIRF_IDENTITY"):
            command(sealed)
    for command in (*commands, sirf_core.verify, sirf_core.repair):
        with wrong.in_use(), pytest.raises(NoKey, match="holds the wrong key"):
            command(sealed)
    assert snapshot(sealed) == before
    assert sirf_core.status().collections[0].copies[0].alert is None


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (b"", "holds no private key"),
        (b"age1" + b"q" * 58, "holds no private key"),
        (b"AGE-SECRET-KEY-1" + b"Q" * 58, "line 1 .* mistyped"),
        (b"age-encryption.org/v1\n-> scrypt", "itself encrypted"),
        (None, "cannot be read"),
    ],
)
def test_a_file_that_is_no_key(sealed, key, text, why):
    key.path.unlink() if text is None else key.path.write_bytes(text)
    with pytest.raises(NoKey, match=why):
        sirf_core.verify(sealed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_as_windows_saves_it(sealed, key, encoding):
    key.path.write_bytes(key.path.read_text().replace("\n", "\r\n").encode(encoding))
    assert sirf_core.info(sealed).files == 3


def test_a_key_through_a_pipe(sealed, key, tmp_path):
    piped = {"env": {"SIRF_IDENTITY": "/dev/stdin"}, "input": key.path.read_text()}
    sirf("copy", sealed, tmp_path / "copy", "--encrypt-to", key.recipient, **piped)


def test_a_private_key_in_the_wrong_place_is_not_repeated(sealed, key, tmp_path):
    secret = str(key.identity)
    for said in (
        sirf("init", tmp_path / "new", "--encrypt-to", secret, code=2),
        sirf("ls", sealed, env={"SIRF_IDENTITY": secret}, code=2),
    ):
        assert secret[16:30] not in said.stderr + said.stdout


def test_recipients_are_never_changed_in_passing(sealed, docs, key, tmp_path):
    other = Key(tmp_path / "other")
    sirf_core.add(clear := tmp_path / "clear", docs)
    before = snapshot(sealed), snapshot(clear)
    for dry_run in (False, True):
        with pytest.raises(Refused, match="is not encrypted"):
            sirf_core.add(clear, docs, encrypt_to=key.recipient, dry_run=dry_run)
        with pytest.raises(Refused, match="keeps the recipients"):
            sirf_core.copy(
                clear, sealed, encrypt_to=[key.recipient, other.recipient], dry_run=dry_run
            )
    assert (snapshot(sealed), snapshot(clear)) == before


def test_the_configuration_gives_the_recipients(docs, key, tmp_path, monkeypatch):
    config = write(
        tmp_path,
        {
            "config.toml": f'''
        [locations]
        box = "box"
        away = {{ location = "away", encrypt_to = "{key.recipient}" }}
        [collections.docs]
        source = "box"
        copies = ["away"]
    '''
        },
    )
    monkeypatch.setenv("SIRF_CONFIG", str(config / "config.toml"))
    sirf_core.add("@box", docs)
    with without_key():
        assert sirf_core.tend().exit_code != 0
    assert not (tmp_path / "away").exists()
    assert sirf_core.tend().exit_code == 0
    assert search(tmp_path / "away") == set()
    assert audit("@away").findings == []


@pytest.mark.parametrize("change", ["one more", "none", "others", "gone", "gone with the catalog"])
def test_a_changed_magic_object_gains_no_reader(sealed, docs, key, tmp_path, change):
    thief = Key(tmp_path / "thief")
    listed = {
        "one more": (key.recipient, thief.recipient),
        "none": (),
        "others": (thief.recipient,),
    }
    forged = Magic.new("catalog.json").encrypted_to(listed.get(change, ())).to_bytes()
    original = stored(sealed, "magic.json")
    replace(sealed, "magic.json", forged if change in listed else None)
    if change == "gone with the catalog":
        replace(sealed, "catalog.json", None)
    with pytest.raises(CatalogError, match="magic"):
        sirf_core.add(sealed, write(docs, {"new": "the sultan again"}))
    assert sirf_core.get(sealed, to=tmp_path / "back").files == 3
    assert sirf_core.recover(sealed).exit_code == 0
    assert stored(sealed, "magic.json") == original
    assert sirf_core.add(sealed, docs).files == 1
    assert search(sealed) == set()
    assert sirf_core.verify(sealed).findings == audit(sealed).findings == []


def test_many_recipients(box, docs, key, tmp_path):
    recipients = [key.recipient, *(Key(tmp_path / f"{n}").recipient for n in range(31))]
    sirf_core.add(box, docs, encrypt_to=recipients)
    assert json.loads(stored(box, "magic.json"))["sirfStorageAgeRecipients"] == sorted(recipients)
    assert sirf_core.verify(box).findings == []


@pytest.mark.parametrize("how", ["flip", "lose"])
def test_an_audit_finds_harm_to_any_stored_object(sealed, how):
    before = snapshot(sealed)
    assert audit(sealed).findings == [] and snapshot(sealed) == before
    for name, data in before.items():
        spoil(sealed, name, len(data) // 3) if how == "flip" else replace(sealed, name, None)
        if how == "lose" and name.startswith("sums/"):
            assert audit(sealed).exit_code != 0
        else:
            assert (name, "damaged" if how == "flip" else "missing") in found(audit(sealed))
        replace(sealed, name, data)
    assert audit(sealed).findings == []


def test_what_an_audit_found_stays_known_with_and_without_the_key(sealed, tmp_path):
    sirf_core.copy(sealed, other := tmp_path / "other")
    sirf_core.track(sealed)
    spoil(sealed, big := entry(sealed, "docs/big.bin").key)
    assert found(audit(sealed)) == found(audit(sealed, budget="1B")) == [(big, "damaged")]
    assert sirf_core.status().exit_code == 1
    assert entry(sealed, "docs/big.bin").condition == "damaged"
    assert sirf_core.repair(sealed, other, known=True).repaired[0].name == "docs/big.bin"
    assert audit(sealed, budget="1B").findings == audit(sealed).findings == []


def test_a_loss_that_is_written_off_is_no_longer_missed(sealed):
    replace(sealed, entry(sealed, "docs/big.bin").key, None)
    spoil(sealed, entry(sealed, "docs/Zanzibar.txt").key)
    assert len(audit(sealed).findings) == 2
    sirf_core.recover(sealed, ["docs/big.bin", "docs/Zanzibar.txt"], write_off=True)
    assert audit(sealed).findings == []


@pytest.mark.parametrize("how", ["lost", "damaged"])
def test_repair_makes_the_sums_again_but_never_of_bad_bytes(sealed, how):
    for name in keys(sealed, "sums/"):
        spoil(sealed, name) if how == "damaged" else replace(sealed, name, None)
    assert (
        audit(sealed).exit_code == sirf_core.verify(sealed).exit_code == (3 if how == "lost" else 1)
    )
    big = entry(sealed, "docs/big.bin").key
    good = stored(sealed, big)
    spoil(sealed, big)
    sirf_core.repair(sealed)
    assert found(audit(sealed)) == [(big, "damaged")]
    replace(sealed, big, good)
    assert sirf_core.repair(sealed).exit_code == 0
    assert sirf_core.verify(sealed).findings == audit(sealed).findings == []


def test_an_object_that_stock_tools_encrypted_again_is_accepted_by_repair(sealed, key):
    name = entry(sealed, "docs/Zanzibar.txt").key
    replace(sealed, name, pyrage.encrypt(FILES["Zanzibar.txt"], [key.identity.to_public()]))
    assert found(audit(sealed)) == [(name, "damaged")]
    assert sirf_core.repair(sealed).exit_code == 0
    assert audit(sealed).findings == []


@pytest.mark.parametrize("budget", ["25%", "1B", "0.0001s"])
def test_budgets_go_round_everything(sealed, budget):
    everything, seen = {item.name for item in audit(sealed, itemize=True).objects}, set()
    for _ in range(4 if budget == "25%" else len(everything)):
        result = audit(sealed, budget=budget, itemize=True)
        assert result.ok + result.deferred == len(everything)
        seen |= {item.name for item in result.objects}
    assert seen == everything


def test_an_audit_refuses_what_needs_the_key(sealed, tmp_path):
    for asked in (
        ["docs"],
        ["--record"],
        ["--add-digest", "md5"],
        ["--report", tmp_path / "r.html"],
    ):
        assert (
            "needs a check that decrypts"
            in sirf("verify", sealed, *asked, env={"SIRF_IDENTITY": ""}, code=2).stderr
        )
    assert "ciphertext" in sirf("verify", sealed, env={"SIRF_IDENTITY": ""}).stderr


def test_other_processes_bring_back_their_sums(sealed, key, tmp_path):
    with ProcessPoolExecutor(2) as pool:
        copied = sirf_core.copy(sealed, tmp_path / "copy", encrypt_to=key.recipient, executor=pool)
        assert copied.exit_code == 0
        assert audit(tmp_path / "copy", executor=pool).findings == []


def test_an_open_container(sealed):
    with sirf_core.keep_open(sealed) as kept:
        with kept.commit() as commit:
            added = commit.add("docs/more", b"the sultan's other secret")
        assert b"".join(kept.read(added.version_id)) == b"the sultan's other secret"
        assert audit(sealed).findings == []
        kept.remove([added], "asked for")
    assert search(sealed) == set() and audit(sealed).findings == []


def test_a_set_of_small_tapes(key, tmp_path):
    files = {f"f{n}": noise(700_000, n) for n in range(12)}
    sirf_core.add(box := tmp_path / "box", write(tmp_path / "docs", files))
    for number in range(10):
        sirf(
            "tape",
            "format",
            tape := tmp_path / f"tape{number}",
            "--capacity",
            "8M",
            "--block-size",
            "64K",
        )
        if number:
            with pytest.raises(Refused, match=f"give --encrypt-to {key.recipient}"):
                sirf_core.copy(box, tape, span=True)
            assert keys(tape) == []
        result = sirf_core.copy(box, tape, span=True, encrypt_to=key.recipient)
        assert result.findings == audit(tape).findings == []
        sirf_core.get(tape, to=tmp_path / "back")
        if not result.remaining:
            break
    assert 0 < number < 9 and tree(tmp_path / "back/docs").keys() == files.keys()


def test_what_is_kept_on_this_machine_is_private(sealed, monkeypatch):
    monkeypatch.setattr("sirf_core.container.layout.LARGE_CATALOG", 0)
    sirf_core.track(sealed)
    os.chmod(aid_path(), 0o644)  # as the first release made it
    sirf_core.info(sealed)
    kept = [path for path in Path(os.environ["SIRF_HOME"]).rglob("*") if path.is_file()]
    assert len(kept) > 1 and {stat.S_IMODE(path.stat().st_mode) for path in kept} == {0o600}
    with without_key(), pytest.raises(NoKey):
        sirf_core.info(sealed)


def test_the_readme_tells_a_stranger_enough(sealed):
    assert b"age --decrypt" in (text := stored(sealed, "README.txt"))
    shutil.copyfile(os.devnull, f"{sealed}/README.txt")
    assert sirf_core.repair(sealed).exit_code == 0
    assert stored(sealed, "README.txt") == text


def test_objects_that_are_lost_with_their_sums_are_missed(sealed):
    files = [each.key for each in sirf_core.ls(sealed) if each.has_bytes]
    theirs = [name for name in keys(sealed, "sums/") if files[0].encode() in stored(sealed, name)]
    for name in files + theirs:
        replace(sealed, name, None)
    assert found(audit(sealed)) == [("sums/", "missing")]
    assert found(sirf_core.repair(sealed, known=True)) == [
        (f"docs/{n}", "missing") for n in sorted(FILES)
    ]
    assert {finding.name for finding in audit(sealed).findings} == set(files)


def test_an_audit_notices_that_a_tracked_container_was_put_back(sealed, docs, tmp_path):
    sirf_core.track(sealed)
    shutil.copytree(sealed, tmp_path / "old")
    sirf_core.add(sealed, write(docs, {"new": "new"}))
    shutil.rmtree(sealed)
    (tmp_path / "old").rename(sealed)
    assert "rolled back" in audit(sealed, budget="1B").findings[0].detail
    sirf_core.track(sealed, accept=True)
    assert audit(sealed).findings == []


def test_an_audit_notices_another_containers_magic_object(sealed):
    replace(sealed, "magic.json", Magic.new("catalog.json").to_bytes())
    assert found(audit(sealed)) == [("magic.json", "damaged")]


def test_a_round_ends_though_more_comes_than_the_budget_takes(box, key, tmp_path):
    def night(number):
        docs = write(tmp_path / f"day{number}", {f"{n}": noise(100_000, n) for n in range(3)})
        sirf_core.add(box, docs, encrypt_to=key.recipient)
        return {finding.name for finding in audit(box, budget="250K").findings}

    assert night(0) == night(1) == set()
    hurt = {entry(box, "day0/0").key, keys(box, "log/")[0]}
    for name in hurt:
        spoil(box, name)
    assert hurt in [night(number) for number in range(2, 9)]


@pytest.mark.parametrize("also", [(), ("sums/",), ("provenance-",)])
def test_recovery_from_the_objects_alone_keeps_it_encrypted(box, docs, key, tmp_path, also):
    sirf_core.add(box, docs, encrypt_to=[key.recipient, Key(tmp_path / "other").recipient])
    for name in snapshot(box):
        if name.startswith(("magic", "catalog", "log/", *also)):
            replace(box, name, None)
    with without_key(), pytest.raises(NoKey):
        sirf_core.recover(box)
    assert "only your own keys" in sirf("recover", box, code=None).stderr
    assert {content(box, each.name) for each in sirf_core.ls(box)} == set(FILES.values())
    sirf_core.add(box, docs)
    assert search(box) == set() and sirf_core.verify(box).findings == []


def test_a_clear_container_of_age_files_is_recovered_as_clear(box, key, tmp_path):
    data = pyrage.encrypt(b"text", [key.identity.to_public()])
    sirf_core.add(box, write(tmp_path / "docs", {"a.age": data}))
    for name in ("magic.json", "catalog.json", *keys(box, "log/")):
        replace(box, name, None)
    sirf_core.recover(box)
    assert [content(box, each.name) for each in sirf_core.ls(box)] == [data]


def test_damaged_headers_are_no_wrong_key(sealed):
    replace(sealed, "magic.json", None)
    for name in ("catalog.json", *keys(sealed, "log/")):
        spoil(sealed, name, 50)
    assert sirf_core.recover(sealed, write_off=True).catalog_rebuilt
    assert FILES["big.bin"] in {content(sealed, each.name) for each in sirf_core.ls(sealed)}


def test_a_lone_encrypted_catalog_is_not_called_malformed(sealed):
    with pytest.raises(NoKey, match="is encrypted"):
        sirf_core.validate(f"{sealed}/catalog.json")


def test_the_configuration_holds_where_a_location_is_spelled_out(docs, key, tmp_path, monkeypatch):
    sirf_core.add(tmp_path / "clear", docs)
    lines = (
        f'{n} = {{ location = "{n}", encrypt_to = "{key.recipient}" }}' for n in ("away", "clear")
    )
    write(tmp_path, {"config.toml": "\n".join(["[locations]", *lines])})
    monkeypatch.setenv("SIRF_CONFIG", str(tmp_path / "config.toml"))
    sirf_core.add(f"{tmp_path}/./away/", docs)
    assert search(tmp_path / "away") == set()
    with pytest.raises(Refused, match="is not encrypted"):
        sirf_core.add(tmp_path / "clear", docs)
    assert "is not encrypted" in sirf("verify", "@clear", "--quiet").stderr
    assert sirf_core.destroy("@clear").exit_code == 0


def test_nothing_goes_to_a_clear_container_in_the_place_of_a_tracked_one(sealed, docs, tmp_path):
    sirf_core.track(sealed)
    sirf_core.init(tmp_path / "decoy")
    shutil.rmtree(sealed)
    (tmp_path / "decoy").rename(sealed)
    with pytest.raises(Refused, match="is not encrypted as the tracked container"):
        sirf_core.add(sealed, docs)
    assert search(sealed) == set()
    sirf_core.track(sealed, accept=True)
    assert sirf_core.add(sealed, docs).exit_code == 0


@pytest.mark.parametrize("way", ["rm", "repair", "get"])
def test_a_bad_spot_in_a_pack_is_not_blamed_on_the_file_behind_it(box, tmp_path, age_key, way):
    files = {name: noise(200_000, number) for number, name in enumerate("abc")}
    sirf_core.add(box, write(tmp_path / "p", files), pack=True, encrypt_to=age_key.recipient)
    sirf_core.copy(box, tmp_path / "good")
    flip(box, "p/b")
    if way == "rm":
        assert sirf_core.rm(box, "p/b", "asked for").findings == []
    elif way == "repair":
        assert sirf_core.repair(box, tmp_path / "good").findings == []
    else:
        assert sirf_core.get(box, ["p/a", "p/c"], to=tmp_path / "out").findings == []
    assert content(box, "p/c") == files["c"]
