"""age files (age-encryption.org/v1) for X25519 recipients.

pyrage encrypts. It cannot begin to decrypt in the middle of a file, or go on past damage, which
packs and mounts need. So the chunks are opened here, one by one, by the cryptography library.
"""

from __future__ import annotations

import hmac
import io
import re
import threading
from base64 import b64decode, b64encode
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from queue import SimpleQueue
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sirf_core.container.encryption import keys
from sirf_core.container.encryption.keys import Identity
from sirf_core.errors import Damaged
from sirf_core.streams import Readable, Reader, chunks, read_up_to

_START = b"age-encryption.org/v1\n"
_STANZA = re.compile(rb"^-> X25519 ([A-Za-z0-9+/]{43})\n([A-Za-z0-9+/]{43})\n", re.MULTILINE)
_END = re.compile(rb"\n--- ([A-Za-z0-9+/]{43})\n(.{16})", re.DOTALL)
_STANZA_SIZE, _END_SIZE = 98, 64
_LONGEST_HEADER = 4096
_CHUNK, _TAG = 64 << 10, 16
_SEALED = _CHUNK + _TAG


class _Header(NamedTuple):
    signed: bytes
    """All that its MAC covers."""
    file_key: bytes
    nonce: bytes
    size: int


class Cipher:
    """Writes for the ``recipients``, and reads with the ``identities``. One must be of both."""

    def __init__(self, recipients: Sequence[str], identities: Sequence[Identity]) -> None:
        self._library, self._identities = keys.library(), identities
        self._recipients = list(map(self._library.x25519.Recipient.from_str, recipients))
        self._header_size = len(_START) + _STANZA_SIZE * len(recipients) + _END_SIZE

    def stored_size(self, size: int) -> int:
        return self._header_size + size + _TAG * max(1, -(-size // _CHUNK))

    def clear_size(self, stored: int) -> int:
        payload = stored - self._header_size
        return max(0, payload - _TAG * -(-payload // _SEALED))

    def encrypt(self, data: bytes) -> bytes:
        self._library.encrypt_io(io.BytesIO(data), out := io.BytesIO(), self._recipients)
        return self._tidied(out.getvalue())

    def encrypt_stream(self, source: Readable) -> Generator[bytes]:
        """Yield an age file. If the source fails, what was yielded is not a whole one."""
        pieces = _pulled(source, lambda i, o: self._library.encrypt_io(i, o, self._recipients))
        with closing(pieces):
            start = b""
            while len(start) < _LONGEST_HEADER and (piece := next(pieces, None)) is not None:
                start += piece
            yield self._tidied(start)
            yield from pieces

    def _tidied(self, start: bytes) -> bytes:
        """Drop the stanza of random length that pyrage adds to exercise other parsers.

        An object's size then follows from the stored size, and nobody must read a tape to learn
        it. This also proves, of each object, that the user's key opens it.
        """
        header = self._header(start)
        signed = _START + b"".join(s[0] for s in _STANZA.finditer(header.signed)) + b"---"
        end = b" %s\n%s" % (_mac(header.file_key, signed), header.nonce)
        return b"".join((signed, end, memoryview(start)[header.size :]))

    def open(self, fetch: Callable[..., Reader], offset: int, length: int | None) -> Reader:
        """Return a range of a file, which ``fetch`` opens with an ``offset`` and a ``length``.

        Only bytes that are proven to be as they were written are given out.
        """
        is_whole = not offset and length is None
        source = fetch(length=None if is_whole else _LONGEST_HEADER)
        try:
            header = self._header(start := read_up_to(source, _LONGEST_HEADER))
            cipher = ChaCha20Poly1305(_derived(header.file_key, header.nonce, b"payload"))
            if is_whole or len(start) < _LONGEST_HEADER:
                return _Opened(source, start[header.size :], cipher, 0, offset, length)
        except BaseException:
            source.close()
            raise
        source.close()
        first, skip = divmod(offset, _CHUNK)
        span = None if length is None else _SEALED * max(1, -(-(skip + length) // _CHUNK))
        source = fetch(offset=header.size + first * _SEALED, length=span)
        return _Opened(source, b"", cipher, first, skip, length)

    def _header(self, start: bytes) -> _Header:
        end = _END.search(start, 0, _LONGEST_HEADER)
        if not (end and start.startswith(_START)):
            raise Damaged("it does not begin as an encrypted object does")
        signed = start[: end.start() + len(b"\n---")]
        file_key = self._file_key(signed)
        if not hmac.compare_digest(_mac(file_key, signed), end[1]):
            raise Damaged("the header of its encryption is not as it was written")
        return _Header(signed, file_key, end[2], end.end())

    def _file_key(self, header: bytes) -> bytes:
        for stanza in _STANZA.finditer(header):
            share, wrapped = (b64decode(part + b"=") for part in stanza.groups())
            for identity in self._identities:
                with suppress(InvalidTag, ValueError):
                    secret = identity.private.exchange(X25519PublicKey.from_public_bytes(share))
                    key = _derived(secret, share + identity.public, _START[:-1] + b"/X25519")
                    return ChaCha20Poly1305(key).decrypt(bytes(12), wrapped, None)
        raise Damaged("the header of its encryption is not as it was written; your key is right")


def _derived(key: bytes, salt: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt, purpose).derive(key)


def _mac(file_key: bytes, signed: bytes) -> bytes:
    return b64encode(hmac.digest(_derived(file_key, b"", b"header"), signed, "sha256"))[:-1]


class _Opened:
    """Reads from the chunk ``number`` on, of which ``begun`` has been taken from the source."""

    def __init__(
        self,
        source: Reader,
        begun: bytes,
        cipher: ChaCha20Poly1305,
        number: int,
        skip: int,
        length: int | None,
    ) -> None:
        self._source, self._begun, self._cipher = source, begun, cipher
        self._number = self._first = number
        self._clear, self._at, self._left = b"", skip, length
        self._has_ended = False
        self._failure: Damaged | None = None

    def read(self, size: int, /) -> bytes:
        size = size if self._left is None else min(size, self._left)
        pieces: list[bytes] = []
        while size and not self._failure:
            if self._at < len(self._clear):
                pieces.append(piece := self._clear[self._at : self._at + size])
                self._at, size = self._at + len(piece), size - len(piece)
            elif self._has_ended:
                break
            else:
                try:
                    self._at, self._clear = self._at - len(self._clear), self._next_chunk()
                except Damaged as error:
                    self._failure = error
        if self._failure and not pieces:  # only now, so that the good bytes before it come out
            raise self._failure
        data = b"".join(pieces)
        if self._left is not None:
            self._left -= len(data)
        return data

    def _next_chunk(self) -> bytes:
        sealed = self._begun + read_up_to(self._source, _SEALED - len(self._begun))
        number, self._number, self._begun = self._number, self._number + 1, b""
        if not sealed and 0 < number == self._first:  # the range begins past the end
            self._has_ended = True
            return b""
        if not sealed:
            raise Damaged(f"it is cut short after {number * _CHUNK} bytes")
        for is_last in (False, True) if len(sealed) == _SEALED else (True,):
            with suppress(InvalidTag):
                clear = self._cipher.decrypt(number.to_bytes(11) + bytes([is_last]), sealed, None)
                if is_last and self._source.read(1):
                    raise Damaged("something has been added to its end")
                self._has_ended = is_last
                return clear
        raise Damaged(f"its encrypted bytes from {number * _CHUNK} on are not as they were written")

    def close(self) -> None:
        self._source.close()


class _Conduit:
    """Both files of a function that reads one and writes the other, in a thread of its own."""

    def __init__(self) -> None:
        self.given: SimpleQueue[bytes] = SimpleQueue()
        self.made: SimpleQueue[bytes | BaseException | None] = SimpleQueue()
        self._piece, self._has_ended = io.BytesIO(), False
        self._written: list[bytes] = []

    def read(self, size: int) -> bytes:
        if (data := self._piece.read(size)) or self._has_ended:
            return data
        self._hand_over()
        self._piece = io.BytesIO(piece := self.given.get())
        self._has_ended = not piece
        return self._piece.read(size)

    def write(self, data: bytes) -> int:
        self._written.append(data)
        return len(data)

    def flush(self) -> None:
        pass

    def _hand_over(self) -> None:
        self.made.put(b"".join(self._written))
        self._written = []

    def run(self, work: Callable[[_Conduit, _Conduit], None]) -> None:
        try:
            work(self, self)
            self._hand_over()
            self.made.put(None)
        except BaseException as error:
            self.made.put(error)

    def take(self) -> bytes | None:
        if isinstance(made := self.made.get(), BaseException):
            raise made
        return made


def _pulled(source: Readable, work: Callable[[_Conduit, _Conduit], None]) -> Generator[bytes]:
    """Yield what ``work`` writes as it reads a source. Only the caller's thread reads that."""
    conduit = _Conduit()
    thread = threading.Thread(target=conduit.run, args=[work], daemon=True)
    thread.start()
    try:
        for piece in chunks(source):
            conduit.given.put(piece)
            yield conduit.take() or b""
    finally:
        conduit.given.put(b"")
        thread.join()
    yield from iter(conduit.take, None)
