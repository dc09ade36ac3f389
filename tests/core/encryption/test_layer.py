"""The layer as a store, and its files as age knows them."""

import hashlib
import io
import pickle
import shutil
import subprocess
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_core.container.encryption import keys, sums
from sirf_core.container.encryption.age import Cipher
from sirf_core.container.encryption.sums import Mark, Sums
from sirf_core.container.unlocking import encrypting
from sirf_core.errors import Damaged
from sirf_core.store import chunks, contract, open_store
from sirf_core.store.contract import StoreContract, read
from tests.boxes import every_store, noise
from tests.encrypting import Key
from tests.support import need

CHUNK = 64 << 10
SIZES = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, (2 << 20) + 5]


@every_store
class TestContract(StoreContract):
    @pytest.fixture
    def location(self, box, age_key, monkeypatch):
        monkeypatch.setattr(
            contract, "open_store", lambda at: encrypting(open_store(at), age_key.recipient)
        )
        return box


@pytest.fixture
def key(age_key):
    return age_key


@pytest.fixture
def store(tmp_path, key):
    with encrypting(open_store(tmp_path / "box"), key.recipient) as store:
        store.create()
        yield store


def age(*args, data):
    need(shutil.which("age"), "age is not installed")
    return subprocess.run(["age", *args], input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("size", SIZES)
def test_stock_age_opens_ours_and_we_open_its(size, key, tmp_path):
    other, data = Key(tmp_path / "other"), noise(size)
    cipher = Cipher([key.recipient, other.recipient], keys.identities())
    for ours in (cipher.encrypt(data), b"".join(cipher.encrypt_stream(io.BytesIO(data)))):
        assert (len(ours), cipher.clear_size(len(ours))) == (cipher.stored_size(size), size)
        assert age("-d", "-i", key.path, data=ours) == data
        assert age("-d", "-i", other.path, data=ours) == data
    assert opened(cipher, age("-r", other.recipient, "-r", key.recipient, data=data)) == data


def opened(cipher, stored, offset=0, length=None):
    def fetch(offset=0, length=None):
        return io.BytesIO(stored[offset:][:length])

    with closing(cipher.open(fetch, offset, length)) as reader:
        return b"".join(chunks(reader, 50_000))


def test_any_range(key):
    cipher = Cipher([key.recipient], keys.identities())
    files = {size: cipher.encrypt(noise(size)) for size in (10, 3 * CHUNK, 3 * CHUNK + 9)}
    places = st.builds(lambda n, by: max(0, n * CHUNK + by), st.integers(0, 4), st.integers(-2, 12))

    @settings(max_examples=150)
    @given(st.sampled_from([*files]), places, st.none() | places)
    def check(size, offset, length):
        assert opened(cipher, files[size], offset, length) == noise(size)[offset:][:length]

    check()


def test_no_change_to_a_file_passes(key):
    cipher = Cipher([key.recipient], keys.identities())
    small, large = cipher.encrypt(b"text"), cipher.encrypt(noise(2 * CHUNK))
    changed = [small[:n] for n in range(len(small))]
    changed += [
        small[:n] + bytes([small[n] ^ 1 << bit]) + small[n + 1 :]
        for n in range(len(small))
        for bit in (0, 1, 5)
    ]
    head, first, second = (
        large[: -2 * CHUNK - 32],
        large[-2 * CHUNK - 32 : -CHUNK - 16],
        large[-CHUNK - 16 :],
    )
    changed += [small + b"x", large + b"x", head + first, head + second, head + second + first]
    for stored in changed:
        with pytest.raises(Damaged):
            opened(cipher, stored)


def test_damage_stops_only_its_chunk(key):
    cipher, data = Cipher([key.recipient], keys.identities()), noise(4 * CHUNK)
    stored = bytearray(cipher.encrypt(data))
    stored[CHUNK + 1000] ^= 1
    assert opened(cipher, stored, 0, CHUNK) == data[:CHUNK]
    assert opened(cipher, stored, 2 * CHUNK) == data[2 * CHUNK :]
    with pytest.raises(Damaged, match=f"from {CHUNK} on"):
        opened(cipher, stored, CHUNK - 1, 2)


def test_a_range_transfers_only_its_chunks(store, monkeypatch):
    store.put("a", data := noise(40 * CHUNK))
    asked, real = [], store.raw.open
    monkeypatch.setattr(store.raw, "open", lambda k, **o: asked.append(o["length"]) or real(k, **o))
    assert read(store, "a", offset=30 * CHUNK - 1, length=2) == data[30 * CHUNK - 1 :][:2]
    assert sum(asked) < 3 * CHUNK


def test_no_private_key_is_pickled(store, key):
    assert str(key.identity).encode() not in (travelled := pickle.dumps(store))
    assert keys.identities()[0].private.private_bytes_raw() not in travelled


def test_files_of_sums_are_joined_and_say_the_same(store):
    for number in range(300):
        store.put(f"k{number % 120}", b"%d" % number)
        if number % 7 == 0:
            store.delete(f"k{number % 120}")
        store.sync()
    assert len(sums.list_files(store.raw)) < 32
    with closing(Sums(store.raw)) as found:
        assert not found.has_gap
        recorded = {key: known[0] for key, mark, known, _ in found if mark is Mark.STORED}
    assert recorded.keys() == set(store.list())
    for name, (size, digest) in recorded.items():
        data = read(store.raw, name)
        assert (size, digest) == (len(data), hashlib.sha256(data).hexdigest())
