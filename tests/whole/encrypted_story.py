"""A story in which every copy is encrypted, and is also checked without the key."""

import os
import shutil
from contextlib import suppress

import pyrage

import sirf_core
from tests.encrypting import audit
from tests.whole.story import Story
from tests.whole.world import Copy, World

HEADER, CHUNK, TAG = 184, 64 << 10, 16


class EncryptedWorld(World):
    """``stored`` is what can be decrypted, by pyrage and not by the product."""

    def __init__(self, root, kinds, identity):
        super().__init__(root, kinds)
        self.identity, self.raw, self.as_written = identity, {}, {}

    def look(self, copy):
        super().look(copy)
        raw = self.raw[copy.path] = copy.stored
        copy.stored = {key: self.clear(key, data) for key, data in raw.items()}
        everything = b"\0".join(raw.values())
        assert not any(v.data[:16] in everything for v in self.versions.values()), "a leak"

    def clear(self, key, data):
        if key in ("magic.json", "README.txt") or key.startswith(("sums/", ".")):
            return data
        with suppress(pyrage.DecryptError, OSError):
            self.as_written[data[:HEADER]] = data, pyrage.decrypt(data, [self.identity])
        written, clear = self.as_written.get(data[:HEADER], (b"", b""))
        pieces = []
        for number, start in enumerate(range(HEADER, len(written), CHUNK + TAG)):
            piece, span = clear[number * CHUNK :][:CHUNK], slice(start, start + CHUNK + TAG)
            pieces.append(piece if data[span] == written[span] else b"?" * len(piece))
        return b"".join(pieces)

    def check_there_is_a_way_out(self, copy):
        with self.unnoticed(with_aid=False):
            named = {f.name for f in audit(copy.box).findings}
            is_good = sirf_core.verify(copy.box, record=False).exit_code == 0
        hurt = {e.key for k, e in copy.live().items() if not (e.is_lost or self.is_intact(copy, k))}
        # With its sum lost, an object that is gone cannot be named.
        assert hurt <= named or any("sums/" in n for n in named), "an audit passed over damage"
        super().check_there_is_a_way_out(copy)
        clone = Copy(self.root / "clone", copy.kind)
        if named or not is_good:
            with self.unnoticed(with_aid=False):
                if is_good:
                    shutil.copytree(copy.path, clone.path, ignore=self._bad)
                    sirf_core.repair(clone.box)
                assert audit(clone.box).findings == [], "no command leads an audit out"


class EncryptedStory(Story):
    def __init__(self, root, seed):
        super().__init__(root, seed)
        with open(os.environ["SIRF_IDENTITY"]) as file:
            identity = pyrage.x25519.Identity.from_str(file.read().split()[-1])
        self.world = EncryptedWorld(root, [copy.kind for copy in self.world.copies], identity)

    def spoil(self, copy, key, data):
        """Do to the ciphertext what the story has done to the clear text."""
        raw, clear = self.world.raw[copy.path][key], copy.stored[key]
        twins = [other for other in self.world.copies if other.stored.get(key) == data]
        if data is None or raw == clear:
            pass
        elif twins:
            data = self.world.raw[twins[0].path][key]
        elif len(data) != len(clear):
            data = raw[: len(raw) - len(clear) + len(data)]
        else:
            at = next(n for n, (a, b) in enumerate(zip(data, clear, strict=True)) if a != b)
            data = self.flipped(raw, HEADER + at + at // CHUNK * TAG, 1)
        return super().spoil(copy, key, data)
