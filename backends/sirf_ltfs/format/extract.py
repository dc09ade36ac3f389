"""Copies files out of an image, in tape order."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress

import xattr
from msgspec import Struct

from sirf_core import durability
from sirf_core.errors import Damaged, Full, Refused, from_os_error
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.streams import Gaps
from sirf_ltfs.format.check import UNFINISHED, extent_fault
from sirf_ltfs.format.digests import Digests
from sirf_ltfs.format.index import Finding, Folder, Node
from sirf_ltfs.format.listing import folders_above, select
from sirf_ltfs.format.tape import os_errors
from sirf_ltfs.format.volume import Volume
from sirf_ltfs.recognise import USER


class ExtractReport(Struct, kw_only=True):
    generation: int
    files: int = 0
    size: int = 0
    attributes_refused: int = 0
    """Extended attributes that the target's file system did not take."""
    findings: list[Finding] = []


def extract_image(
    path: str | os.PathLike[str],
    to: str | os.PathLike[str],
    names: Sequence[str] = (),
    *,
    generation: int | None = None,
    overwrite: bool = False,
    progress: OnProgress | None = None,
) -> ExtractReport:
    """Restore bytes, holes, links, times, read-only flags and extended attributes, durably.

    A file that fails is a finding, and is never left under its own name. What can be read of it
    is kept as ``NAME.damaged``.
    """
    target = os.path.abspath(to)
    with Volume(path, generation) as volume:
        if f"{os.path.realpath(target)}/".startswith(f"{os.path.realpath(volume.path)}/"):
            raise Refused(f"{target} is inside the image; extract to another folder")
        folders, files, size = {}, [], 0
        for name, node in select(volume.index.root, names):
            if isinstance(node, Folder):
                folders[name] = node
            else:
                files.append((node.position, name))
                size += node.length
        meter = Meter(progress, "extracting", size, len(files))
        with os_errors(target):
            durability.make_folders(target)
            with durability.folder_fd(target) as fd:
                extraction = _Extraction(volume, target, overwrite, meter)
                for name in [*folders, *(name for _, name in sorted(files)), *reversed(folders)]:
                    extraction.restore(name)
                    meter.advance(0, name not in folders)
                extraction.sync(fd)
    return extraction.report


class _Extraction:
    def __init__(self, volume: Volume, target: str, overwrite: bool, meter: Meter) -> None:
        self._volume, self._target, self._overwrite = volume, target, overwrite
        self._meter = meter
        self._at_once = durability.can_sync_at_once(target)
        self._scratch = f".extracting-{os.urandom(6).hex()}"
        self._folders = {""}
        self._begun: dict[str, bool] = {}
        self.report = ExtractReport(generation=volume.index.head.generation)
        self.report.findings += volume.damage

    def restore(self, name: str) -> None:
        """Restore a file or link. A folder is made at the first call, and dated at the second."""
        node = self._volume.index.root.find(name)
        assert node is not None
        path = f"{self._target}/{name}"
        try:
            if not isinstance(node, Folder):
                self._make_folders(name.rpartition("/")[0])
                self._file(name, path, node)
            elif name not in self._begun:
                self._begun[name] = False
                self._make_folders(name)
                self._begun[name] = True
            elif self._begun[name]:
                self._describe(path, node)
                _protect(path, node)
        except Damaged as error:
            self.report.findings.append(Finding("data", str(error), name))
        except OSError as error:
            if isinstance(full := from_os_error(error, path), Full):
                raise full from error
            self.report.findings.append(Finding("target", error.strerror or str(error), name))

    def _make_folders(self, name: str) -> None:
        for folder in [*reversed([*folders_above(name)]), name]:
            if folder not in self._folders:
                path = f"{self._target}/{folder}"
                with suppress(FileExistsError):
                    os.mkdir(path)
                # A link that was already there could lead out of the target.
                if not stat.S_ISDIR(os.lstat(path).st_mode):
                    raise OSError(f"{path} is in the way: it is not a folder")
                self._folders.add(folder)

    def _file(self, name: str, path: str, node: Node) -> None:
        if not self._overwrite and os.path.lexists(path):
            raise OSError("it exists in the target; --overwrite replaces it")
        if fault := extent_fault(self._volume, node):
            raise Damaged(fault)
        scratch = f"{os.path.dirname(path)}/{self._scratch}"
        try:
            if node.target is not None:
                os.symlink(node.target.replace("\0", ""), scratch)
                self._describe(scratch, node)
            elif fault := self._write(scratch, node):
                kept = f"{path}.damaged"
                if self._volume.index.root.find(f"{name}.damaged") or os.path.lexists(kept):
                    raise Damaged(fault)
                os.rename(scratch, kept)
                raise Damaged(f"{fault}; it is kept as {kept}")
            os.replace(scratch, path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)
        if node.unfinished and not Digests(node):
            self.report.findings.append(Finding("unfinished", UNFINISHED, name))
        self.report.files += 1
        self.report.size += node.length

    def _write(self, path: str, node: Node) -> str | None:
        digests, reached, gaps = Digests(node), 0, Gaps()
        with open(path, "xb") as file:
            spans = [(extent.offset, extent.stop) for extent in node.extents]
            for start, stop in [*spans, (node.length, node.length)]:
                if digests:
                    for zeros in self._volume.stream(node, reached, start):
                        digests.update(zeros)
                for at, piece in self._readable(node, start, stop, gaps):
                    digests.update(piece)
                    file.seek(at)
                    file.write(piece)
                    self._meter.advance(len(piece))
                reached = stop
            file.truncate(node.length)
            self._describe(path, node)
            _protect(path, node)
            if not self._at_once:
                os.fsync(file.fileno())
        if gaps and gaps.size == sum(extent.size for extent in node.extents):
            raise Damaged(gaps.cause)
        return f"{gaps.cause}; {gaps}" if gaps else digests.mismatch()

    def _readable(self, node: Node, at: int, stop: int, gaps: Gaps) -> Iterator[tuple[int, bytes]]:
        """Yield the pieces of one extent with their places, passing over bad records."""
        block = self._volume.label.block_size
        skip = next((e.skip - e.offset for e in node.extents if e.offset == at), 0)
        while at < stop:
            try:
                piece = self._volume.read(node, at, stop - at)
            except Damaged as error:
                end = min(stop, at + block - (at + skip) % block)
                gaps.add(at, end, str(error))
                at = end
            else:
                yield at, piece
                at += len(piece)

    def _describe(self, path: str, node: Node) -> None:
        if node.target is None:
            for key, value in node.xattrs.items():
                try:
                    xattr.setxattr(path, USER + key, value)
                except (OSError, ValueError):
                    self.report.attributes_refused += 1
        os.utime(path, ns=(node.accessed, node.modified), follow_symlinks=False)

    def sync(self, fd: int) -> None:
        if self._at_once:
            durability.sync_file_system(fd)
        else:
            for folder in self._folders:
                durability.sync_folder(f"{self._target}/{folder}")


def _protect(path: str, node: Node) -> None:
    if node.readonly:
        os.chmod(path, stat.S_IMODE(os.stat(path).st_mode) & ~0o222)
