"""Keys, and ways to run other tests with encryption on."""

import os
from contextlib import contextmanager
from unittest import mock

import pytest
from pyrage import x25519

import sirf_core
from sirf_core.container import creation
from sirf_core.container.unlocking import encrypting


class Key:
    def __init__(self, path):
        self.path, self.identity = path, x25519.Identity.generate()
        self.recipient = str(self.identity.to_public())
        path.write_text(f"# public key: {self.recipient}\n{self.identity}\n")

    def in_use(self):
        return mock.patch.dict(os.environ, SIRF_IDENTITY=str(self.path))


@pytest.fixture
def age_key(tmp_path_factory, monkeypatch):
    """A new key, which SIRF_IDENTITY names."""
    made = Key(tmp_path_factory.mktemp("key") / "key.txt")
    monkeypatch.setenv("SIRF_IDENTITY", str(made.path))
    return made


@pytest.fixture
def all_encrypted(age_key, monkeypatch):
    """Every container that this process makes is encrypted."""
    monkeypatch.setattr(creation, "encrypting", lambda store: encrypting(store, age_key.recipient))
    return age_key


@contextmanager
def without_key():
    with mock.patch.dict(os.environ, SIRF_IDENTITY=""):
        yield


def audit(box, **options):
    with without_key():
        result = sirf_core.verify(box, **options)
    assert result.ciphertext
    return result
