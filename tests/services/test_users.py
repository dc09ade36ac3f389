"""Accounts, through the command and through Python."""

import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from sirf_core.cli.app import sirf
from sirf_core.errors import Full, NotFound, Refused
from sirf_service import passwords
from sirf_service.users import Accounts, add_user, change_user, list_users, remove_user
from tests.services.signing import CertificateAuthority


@pytest.fixture
def file(in_memory):
    return in_memory / "users.json"


def users(*args, stdin=None):
    arguments = ["users", *map(str, args)]
    done = CliRunner().invoke(sirf, arguments, stdin, catch_exceptions=False, standalone_mode=False)
    return done.output


def ssh_key(path, before=""):
    key = ed25519.Ed25519PrivateKey.generate().public_key()
    line = key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode() + " anna@desk"
    path.write_text(f"# a remark\n{before}{line}\n")
    return line


def test_an_account_from_its_beginning_to_its_end(file, tmp_path):
    key = ssh_key(tmp_path / "key.pub")
    signer = CertificateAuthority(tmp_path).issue("Anna")
    more = [
        "--contract",
        "urn:uuid:1",
        "--ssh-key",
        tmp_path / "key.pub",
        "--sip-cert",
        signer.file,
    ]
    said = users("add", file, "anna", "--password-stdin", *more, stdin=" sésame: \r\nmore\n")
    assert said == "added user anna\n"
    (anna,) = list_users(file)
    assert anna.password_hash.startswith("$argon2id$")
    assert passwords.matches(anna.password_hash, " se\u0301same: ")
    assert not passwords.matches(anna.password_hash, "sésame:")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert "PRIVATE" not in file.read_text() and "argon2" not in repr(anna)
    assert users("list", file) == "anna  1 SSH key  1 certificate  urn:uuid:1\n"
    assert json.loads(users("list", file, "--json")) == {
        "name": "anna",
        "contracts": ["urn:uuid:1"],
        "ssh_keys": [key],
        "sip_certs": [signer.certificate.public_bytes(Encoding.PEM).decode()],
    }

    users("change", file, "anna", "--contract", "a", "--contract", "b", "--clear", "ssh-keys")
    assert users("list", file) == "anna  0 SSH keys  1 certificate  a, b\n"
    assert list_users(file)[0].password_hash == anna.password_hash
    users("change", file, "anna", "--password-stdin", stdin="new")
    assert passwords.matches(list_users(file)[0].password_hash, "new")
    assert users("remove", file, "anna") == "removed user anna\n"
    assert (users("list", file), os.listdir(file.parent)) == ("", [file.name])


def test_what_is_refused_changes_nothing(file, tmp_path):
    add_user(file, "anna", "secret")
    before = file.read_bytes()
    ssh_key(limited := tmp_path / "limited.pub", 'from="10.0.0.1" ')
    private = CertificateAuthority(tmp_path).own.file
    for message, name, password, more in (
        ("already has a user", "anna", "x", {}),
        ("cannot be a user's name", "a:b", "x", {}),
        ("cannot be a user's name", "../bo", "x", {}),
        ("cannot be a user's name", "bo\n", "x", {}),
        ("is empty", "bo", "", {}),
        ("longer than", "bo", "x" * 1025, {}),
        ("not UTF-8", "bo", "\udcff", {}),
        ("cannot name a contract", "bo", "x", {"contracts": ["a/b"]}),
        ("is a private key", "bo", "x", {"ssh_keys": [private]}),
        ("not an OpenSSH public key", "bo", "x", {"ssh_keys": [limited]}),
        ("not an X.509 certificate", "bo", "x", {"sip_certs": [limited]}),
    ):
        with pytest.raises(Refused, match=message):
            add_user(file, name, password, **more)
    with pytest.raises(Refused, match="use --password-stdin"):
        users("add", file, "bo", stdin="x\n")
    with pytest.raises(Refused, match="nothing to change"):
        change_user(file, "anna")
    with pytest.raises(NotFound, match="has no user 'bo'"):
        remove_user(file, "bo")
    with pytest.raises(NotFound, match="sirf users add creates one"):
        change_user(tmp_path / "absent", "anna", contracts=[])
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "text",
    [
        b"anna:secret\n",
        b"{}",
        b'{"users": [{"name": "\xff", "password_hash": ""}]}',
        b'{"users": [{"name": "anna", "password_hash": "secret"}]}',
        b'{"users": [{"name": "a", "password_hash": "$argon2id$v=19$m=9999999,t=1,p=1$AA$AA"}]}',
    ],
)
def test_a_file_that_is_not_ours_is_never_overwritten(file, text):
    file.write_bytes(text)
    with pytest.raises(Refused, match="not a sound users file") as raised:
        add_user(file, "bo", "x")
    assert file.read_bytes() == text and "secret" not in str(raised.value)


def test_writers_that_race_lose_nothing(file, monkeypatch):
    ready = passwords.hashed("x")
    monkeypatch.setattr(passwords, "hashed", lambda _: ready)
    names = [f"user{number:02}" for number in range(40)]
    with ThreadPoolExecutor(8) as writers:
        list(writers.map(lambda name: add_user(file, name, "x"), names))
    assert list(Accounts(file).current()) == names


def test_a_write_that_fails_leaves_the_old_file(file, monkeypatch):
    def no_room(_):
        raise OSError(28, "No space left on device")

    anna = add_user(file, "anna", "x")
    monkeypatch.setattr(os, "fsync", no_room)
    with pytest.raises(Full):
        remove_user(file, "anna")
    assert (list_users(file), os.listdir(file.parent)) == ([anna], [file.name])


def test_a_link_stays_a_link_and_an_open_file_becomes_private(file):
    file.touch(0o644)
    (link := file.with_name("link")).symlink_to(file)
    add_user(link, "anna", "x")
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o600


def test_without_the_extra_help_works_and_the_rest_says_what_to_install(file):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["argon2", "starlette", "uvicorn", "cryptography", "pyhanko"]))
import click
from sirf_core.cli.app import sirf
from sirf_core.errors import Unsupported
from sirf_service.options import serving_options
sirf.main(["--help"], standalone_mode=False), sirf.main(["serve", "--help"], standalone_mode=False)
service = click.command("service")(serving_options(lambda settings: None))
for command, words in (sirf, "users add {file} anna --password-stdin"), (service, "--users u"):
    try:
        command.main(words.split(), standalone_mode=False)
    except Unsupported as error:
        print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", script], input="x\n", text=True)
    assert "Keep the accounts" in said and "etsi" in said
    assert said.count("needs the 'service' extra") == 2
