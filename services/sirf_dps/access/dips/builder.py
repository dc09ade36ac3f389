"""Making DIPs, in the background."""

from __future__ import annotations

import errno
import hashlib
import logging
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sirf_core import OpenContainer
from sirf_core.errors import Damaged, NotFound, Refused, SirfError, Unreachable
from sirf_dps import durable, holdings
from sirf_dps.access.dips import archives, describing
from sirf_dps.access.dips.archives import Member
from sirf_dps.access.dips.shelf import Dip, Format, Part, Shelf
from sirf_dps.access.dips.signer import Signer
from sirf_dps.holdings import METS, SIGNATURE, Aip, File, Form
from sirf_service.vault import Vault

log = logging.getLogger("sirf.dps")

_AT_ONCE = 2
_NO_ROOM = "The service has no room for it. Delete other DIPs, or tell the operator."


class _Stopped(Exception):
    pass


class _Impossible(SirfError):
    """Its words are for the client. Those of other errors may name the operator's paths."""


class Builder:
    """Delivers a DIP only after it has read the package back, and found each file's SHA-256."""

    def __init__(
        self,
        vault: Vault,
        shelf: Shelf,
        signer: Signer,
        on_built: Callable[[Dip], None],
        stopping: threading.Event,
    ) -> None:
        self._vault, self._shelf, self._signer = vault, shelf, signer
        self._on_built, self._stopping = on_built, stopping
        self._workers = ThreadPoolExecutor(_AT_ONCE, "dip")

    def order(self, aip: Aip, user: str, format: Format) -> Dip:
        """Begin a DIP. Once this returns, neither a stop nor a kill loses the order."""
        dip = self._shelf.order(aip, user, format)
        self._workers.submit(self._make, dip)
        return dip

    def resume(self) -> None:
        for dip in self._shelf.under_way():
            self._workers.submit(self._make, dip)

    def close(self) -> None:
        """Wait for the workers, which leave their work once ``stopping`` is set."""
        self._workers.shutdown(cancel_futures=True)

    def _make(self, dip: Dip) -> None:
        try:
            if not dip.sha256:
                dip = self._shelf.note_built(dip, self._build(dip))
            self._on_built(dip)
            self._shelf.deliver(dip)
        except _Stopped:
            pass
        except Exception as error:
            told = f"{error} ({error.__cause__})" if error.__cause__ else error
            unexpected = not isinstance(error, SirfError | OSError)
            log.error("no DIP was made of the AIP %s: %s", dip.aip, told, exc_info=unexpected)
            try:
                self._shelf.fail(dip, _for_the_client(error))
            except OSError as second:
                log.error("the DIP %s stays under way until a restart: %s", dip.id, second)

    def _build(self, dip: Dip) -> str:
        """Write all parts of a DIP durably, and return the SHA-256 of its package."""
        box, draft = self._vault.box(), self._shelf.path(dip, Part.DRAFT)
        draft.unlink(missing_ok=True)
        if (aip := holdings.find(box, dip.contract, dip.aip)) is None:
            raise _Impossible("Its AIP is no longer in the container.")
        files = _all_files(box, aip, dip.format)
        if shutil.disk_usage(draft.parent).free < aip.size:
            raise _Impossible(_NO_ROOM)
        old_mets = b"".join(self._checked(box, files.pop(METS)))
        for _ in self._checked(box, files.pop(SIGNATURE)):
            pass  # a DIP has its own, but must not vouch for an AIP that is damaged anywhere
        mets = describing.new_mets(old_mets, aip, dip)
        history = describing.history(old_mets, holdings.report(box, aip, Form.XML), aip, dip)
        made = {METS: mets, SIGNATURE: self._signer.sign(mets)}

        members = [Member(path, len(data), [data]) for path, data in made.items()]
        members += [
            Member(f.path, f.entry.size or 0, self._checked(box, f)) for f in files.values()
        ]
        archives.write(draft, dip.format, members, dip.ordered)
        durable.sync(draft)
        due = [(path, self._sha256([data])) for path, data in made.items()]
        due += [(file.path, file.entry.digests["sha256"]) for file in files.values()]
        sha256 = self._read_back(draft, dip.format, due)
        durable.write(self._shelf.path(dip, Part.METS), mets)
        durable.write(self._shelf.path(dip, Part.HISTORY), history)
        return sha256

    def _read_back(self, draft: Path, format: Format, due: list[tuple[str, str]]) -> str:
        # The digest of the whole is taken first, so that it never covers damage that came later.
        with draft.open("rb") as stream:
            sha256 = self._sha256(archives.pieces_of(stream))
        if due != [(each.path, self._sha256(each.pieces)) for each in archives.read(draft, format)]:
            raise _Impossible("The package did not read back as written. Tell the operator.")
        return sha256

    def _checked(self, box: OpenContainer, file: File) -> Iterator[bytes]:
        try:
            yield from self._until_stopped(box.read(file.entry.version_id))
        except (Damaged, NotFound) as error:
            raise _Impossible(
                f"The file {file.path!r} of its AIP is damaged or removed. Tell the operator."
            ) from error

    def _sha256(self, pieces: Iterable[bytes]) -> str:
        digest = hashlib.sha256()
        for piece in self._until_stopped(pieces):
            digest.update(piece)
        return digest.hexdigest()

    def _until_stopped(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            if self._stopping.is_set():
                raise _Stopped
            yield piece


def _all_files(box: OpenContainer, aip: Aip, format: Format) -> dict[str, File]:
    files = {file.path: file for file in holdings.files(box, aip)}
    found = (len(files.keys() - {METS, SIGNATURE}), sum(f.entry.size or 0 for f in files.values()))
    if found != (aip.objects, aip.size) or not files.keys() >= {METS, SIGNATURE}:
        raise _Impossible(
            f"Its AIP was accepted with {aip.objects} objects and {aip.size} bytes, but now has "
            f"{found[0]} and {found[1]}. Tell the operator."
        )
    for path in files:
        if format is Format.ZIP and path.encode(errors="replace").decode() != path:
            raise _Impossible(f"ZIP cannot hold the name {path!r}. Ask for format=tar.")
    return files


def _for_the_client(error: Exception) -> str:
    if isinstance(error, _Impossible):
        return str(error)
    if isinstance(error, Damaged | NotFound):
        return "Its AIP is damaged. Tell the operator."
    if isinstance(error, Unreachable | Refused):
        return "The service could not reach its storage. Order the DIP again later."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return _NO_ROOM
    return "The operator's log has the reason."
