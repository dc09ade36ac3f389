"""Writes a value so that a failure does the least harm on a server that writes in place."""

from __future__ import annotations

import hashlib
import random
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO

from sirf_cdmi import scratch
from sirf_cdmi.client import HASHES, Client, NotKept
from sirf_cdmi.download import Download, size_of
from sirf_cdmi.transport import number
from sirf_core.errors import NotFound, Refused, SirfError, Transient, Unreachable
from sirf_core.store import CHUNK, Readable, chunks
from sirf_core.store.retry import retry

_IN_MEMORY = 4 * CHUNK


class _SourceFailed(Exception):
    """Carries an error past the HTTP library, which would take an OSError for its own."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class _Body:
    """A request body of known length. ``digest`` is set once all of it has been handed over."""

    def __init__(self, pieces: Callable[[], Iterator[bytes]], size: int, algorithm: str) -> None:
        self.pieces, self.size, self.algorithm = pieces, size, algorithm
        self.digest: str | None = None

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[bytes]:
        self.digest, running = None, hashlib.new(self.algorithm)
        try:
            for piece in self.pieces():
                running.update(piece)
                yield piece
        except Exception as error:
            raise _SourceFailed(error) from None
        self.digest = running.hexdigest()


class Upload:
    """One put. ``annotate`` runs after each write of the value, before the value is checked."""

    def __init__(
        self, client: Client, path: str, annotate: Callable[[], None], *, replacing: bool
    ) -> None:
        self._client, self._path, self._annotate = client, path, annotate
        self._name = client.name(path)
        self._algorithm = HASHES[client.hash_name or "SHA256"]
        self._replacing = replacing

    def run(self, source: bytes | Readable, size: int | None, *, atomic: bool) -> None:
        try:
            if isinstance(source, bytes):
                self._resendable(self._body(lambda: chunks(source), len(source)), atomic)
            elif size is None or size <= CHUNK or atomic or self._replacing:
                # The source must prove whole before the old value is touched, and not every
                # server takes a body of unknown length.
                with SpooledTemporaryFile(_IN_MEMORY) as spool:
                    self._resendable(self._spooled(source, size, spool), atomic)
            else:
                body = self._body(self._once(source, size), size)
                with self._tidying(body, shared=False):
                    self._send(self._path, body, read_back=False)
            return
        except _SourceFailed as failed:
            error = failed.error
        raise error

    def _body(self, pieces: Callable[[], Iterator[bytes]], size: int) -> _Body:
        return _Body(pieces, size, self._algorithm)

    def _resendable(self, body: _Body, atomic: bool) -> None:
        with self._spare(body, atomic), self._tidying(body, shared=atomic):
            retry(lambda: self._send(self._path, body, read_back=atomic or self._replacing))

    @contextmanager
    def _spare(self, body: _Body, wanted: bool) -> Iterator[None]:
        """Keep a checked copy of the new value on the server while the real one is written.

        A server that is full, or that garbles these bytes, shows it before it can do harm.
        """
        if not wanted:
            yield
            return
        spare = self._client.address.path + scratch.spare_name(self._path)
        needed = False
        try:
            retry(lambda: self._send(spare, body, read_back=True))
            needed = self._replacing
            yield
            needed = False
        except SirfError as error:
            if needed:
                error.args = (f"{error}; the new value is whole in {self._client.name(spare)}",)
            raise
        finally:
            if not needed:
                with suppress(SirfError):
                    self._client.delete(spare)

    def _send(self, path: str, body: _Body, *, read_back: bool) -> None:
        """Try once to write the value and to see that the server has it."""
        replacing = self._replacing and path == self._path
        try:
            # The library would send an empty stream in chunks, which not every server takes.
            data = body if body.size else b"".join(body)
            self._client.put_value(path, data, exists=replacing)
            if body.digest is None:
                raise Transient(f"{self._name}: the server answered before it had all the bytes")
            if path == self._path:
                self._annotate()
        except NotKept:
            # A server leaves an object that it failed to complete for the client to remove.
            if not replacing:
                self._client.delete(path)
            raise
        except NotFound as error:
            raise Unreachable(f"cannot write there: {error}") from error
        if fault := self._fault(path, body, read_back):
            # It may be another writer's value. Pauses of one length would meet again.
            time.sleep(random.uniform(0, 0.2))
            raise NotKept(
                f"{self._name}: the server acknowledged the write, but {fault}; "
                "'sirf cdmi probe' shows whether it can be trusted"
            )

    def _fault(self, path: str, body: _Body, read_back: bool) -> str | None:
        client = self._client
        for _ in client.glances(for_a_new_name=not (self._replacing and path == self._path)):
            with suppress(NotFound):
                metadata = client.metadata(path, "cdmi_") if client.hash_name else {}
                if client.hash_in(metadata) not in (None, body.digest):
                    return "its cdmi_hash is not that of the bytes sent"
                if read_back:
                    return (
                        None if self._digest_of(path) == body.digest else "reads back other bytes"
                    )
                size = number(metadata.get("cdmi_size"))
                size = size_of(client, path).size if size is None else size
                return None if size == body.size else f"holds {size} bytes of {body.size}"
        return "does not have the object"

    def _digest_of(self, path: str) -> str:
        running = hashlib.new(self._algorithm)
        with closing(Download(self._client, path, compare=False)) as reader:
            for piece in chunks(reader):
                running.update(piece)
        return running.hexdigest()

    @contextmanager
    def _tidying(self, body: _Body, *, shared: bool) -> Iterator[None]:
        """Remove what a failed write left under a new name, but never another writer's value."""
        try:
            yield
        except Exception as error:
            if not self._replacing:
                with suppress(SirfError, _SourceFailed):
                    if self._is_fragment(body) if shared else self._is_wrong(body, error):
                        self._client.delete(self._path)
            raise

    def _is_wrong(self, body: _Body, error: Exception) -> bool:
        if isinstance(error, NotKept) or isinstance(error.__cause__, NotKept):
            return True
        return size_of(self._client, self._path).size < body.size

    def _is_fragment(self, body: _Body) -> bool:
        size = size_of(self._client, self._path).size
        running, left = hashlib.new(self._algorithm), size
        for piece in body.pieces():
            running.update(piece[:left])
            left -= min(left, len(piece))
        return size < body.size and running.hexdigest() == self._digest_of(self._path)

    def _once(self, source: Readable, size: int) -> Callable[[], Iterator[bytes]]:
        """The last piece is held back until the source has ended without raising."""
        rest = self._exactly(source, size)
        first = [next(rest)]

        def pieces() -> Iterator[bytes]:
            if not first:
                raise Transient(f"{self._name}: the server wants the bytes sent again")
            held = first.pop()
            for piece in rest:
                yield held
                held = piece
            yield held

        return pieces

    def _spooled(self, source: Readable, size: int | None, spool: IO[bytes]) -> _Body:
        for piece in self._exactly(source, size):
            try:
                spool.write(piece)
                spool.flush()
            except OSError as error:
                raise Refused(
                    f"{self._name} must pass through {gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with more room"
                ) from error

        def pieces() -> Iterator[bytes]:
            spool.seek(0)
            return chunks(spool)

        return self._body(pieces, spool.tell())

    def _exactly(self, source: Readable, size: int | None) -> Iterator[bytes]:
        done = 0
        for piece in chunks(source):
            done += len(piece)
            if size is not None and done > size:
                break
            yield piece
        if size not in (None, done):
            raise Refused(
                f"{self._name}: the source is not {size} bytes long, as it was said to be"
            )
