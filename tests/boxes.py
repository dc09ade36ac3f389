"""Making, reading and damaging containers on any store."""

import json
import os
import random
from contextlib import contextmanager
from pathlib import Path

import pytest

import sirf_core
from sirf_core.catalog.syntax import syntax_of
from sirf_core.store import open_store
from sirf_core.store.contract import read

LOCAL = ("folder", "tape")
REMOTE = ("swift", "cdmi", "s3")
every_store = pytest.mark.parametrize("box", LOCAL + REMOTE, indirect=True)
both_stores = pytest.mark.parametrize("box", LOCAL, indirect=True)


def write(root, files):
    """Write files, given as bytes or text by name, and return the folder."""
    for name, data in files.items():
        path = Path(root) / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return Path(root)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def entry(box, name, version=None):
    found = [e for e in sirf_core.ls(box, versions=True, own=True, removed=True) if e.name == name]
    return found[-1] if version is None else next(e for e in found if e.version == version)


def names(box, **options):
    return [e.name for e in sirf_core.ls(box, **options) if e.kind == "file"]


def content(box, name, version=None):
    return b"".join(sirf_core.cat(box, name, version=version))


def found(result):
    return sorted((finding.name, finding.status) for finding in result.findings)


@contextmanager
def tampering(box):
    with open_store(box) as store, store.lock():
        yield store
        store.sync()


def stored(box, key):
    with open_store(box) as store:
        return read(store, key, fresh=True)


def keys(box, folder=""):
    with open_store(box) as store:
        return sorted(store.list(folder))


def replace(box, key, data):
    """Put other bytes under a key, or with None delete it, behind the catalog's back."""
    with tampering(box) as store:
        store.delete(key) if data is None else store.put(key, data, atomic=True)


def flip(box, name, version=None):
    """Flip one bit of a file's stored bytes, in a pack or not."""
    target = entry(box, name, version)
    data = bytearray(stored(box, target.key))
    data[(target.offset or 0) + target.size // 2] ^= 1
    replace(box, target.key, bytes(data))


def lose(box, name, version=None):
    replace(box, entry(box, name, version).key, None)


def catalog_key(box):
    return json.loads(stored(box, "magic.json"))["sirfCatalogId"]


def edit_catalog(box, old, new, *, reseal):
    import hashlib

    data = stored(box, catalog_key(box))
    assert old in data
    data = data.replace(old, new)
    if reseal:
        body = data[: data.rindex(b"\n", 0, -1) + 1]
        data = body + syntax_of(data).last_line("sha256:" + hashlib.sha256(body).hexdigest())
    replace(box, catalog_key(box), data)


def snapshot(box):
    """Return every stored byte, to show that nothing was written."""
    folders = ["", *(key for key in keys(box) if key.endswith("/"))]
    every = [key for folder in folders for key in keys(box, folder) if not key.endswith("/")]
    with open_store(box) as store:
        return {key: read(store, key) for key in every}


def hand_made(folder, entries):
    """Write a container as another program might: (name, own extension pairs, bytes) each."""
    import hashlib

    objects, files = [], {}
    for number, (name, pairs, data) in enumerate(entries):
        key = f"po{number}"
        info = {
            "objectIdentifiers": {
                "objectName": {"objectIdentifierValue": name},
                "objectVersionIdentifier": {"objectIdentifierValue": key},
            },
            "objectExtension": {
                "objectExtensionPair": [
                    {"objectExtensionKey": k, "objectExtensionValue": v} for k, v in pairs.items()
                ],
                "objectExtensionDescription": "entry",
                "objectExtensionOrganization": "sirf-storage",
            },
        }
        if data is not None:
            digest = {"digestAlgorithm": "SHA-1", "digestValue": hashlib.sha1(data).hexdigest()}
            info["objectFixity"] = {"digestInformation": digest}
            files[key] = data
        objects.append(info)
    state = {"containerStateType": "ready", "containerStateValue": "true"}
    catalog = {
        "containerInformation": {"containerState": state},
        "objectsSet": {"objectInformation": objects},
    }
    magic = {"containerSpecification": "1.0", "sirfLevel": "1", "sirfCatalogId": "catalog.json"}
    return write(
        folder, {"catalog.json": json.dumps(catalog), "magic.json": json.dumps(magic), **files}
    )
