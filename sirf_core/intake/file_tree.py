"""Files and folders on a local or mounted file system."""

from __future__ import annotations

import fnmatch
import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

from sirf_core.errors import NotFound, Refused
from sirf_core.intake.choosing import Choice
from sirf_core.intake.source import Changed, Opened, Source, unreadable
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Problem, Result
from sirf_core.transfer import long_paths

_SPECIAL = {
    stat.S_IFIFO: "a FIFO",
    stat.S_IFSOCK: "a socket",
    stat.S_IFCHR: "a device",
    stat.S_IFBLK: "a device",
}
_Inode = tuple[int, int]


class FileTree(Source):
    parallel = True

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        *,
        name: str | None = None,
        exclude: Sequence[str] = (),
        only: Sequence[str] | None = None,
        follow_links: bool = False,
        allow_changing: bool = False,
    ) -> None:
        """``only`` limits the one folder that is given to these paths within it."""
        self._exclude, self._follow = tuple(exclude), follow_links
        self._allow_changing = allow_changing
        self.roots: dict[str, bytes] = {}
        if not paths:
            raise Refused("give at least one file or folder to add")
        if name is not None and len(paths) > 1:
            raise Refused("one name cannot be given to several paths; add them one at a time")
        for path in [os.fspath(path) for path in paths]:
            if not path:
                raise Refused("a path is empty; for the current folder give .")
            top = checked_name(names.from_os(name or os.path.basename(os.path.abspath(path))))
            # Not normalised: "link/" and "link/.." mean what the system says they mean.
            whole = os.fsencode(os.path.join(os.getcwd(), path))
            if os.path.abspath(self.roots.setdefault(top, whole)) != os.path.abspath(whole):
                raise Refused(f"two paths would both be stored as {top}; add one with --name")
        self.tops = list(self.roots)
        self._only = None if only is None else Choice(only, self.roots)
        if not any(long_paths.exists(root, follow_links=False) for root in self.roots.values()):
            try:
                os.lstat(paths[0])
            except OSError as error:
                raise NotFound(f"{os.fspath(paths[0])}: {error.strerror}") from error

    def walk(self, result: Result, avoid: str | None) -> Iterator[Entry]:
        excluded, only, container = exclusion_test(self._exclude), self._only, None
        if avoid:
            container = (os.stat(avoid).st_dev, os.stat(avoid).st_ino)
            inside = os.fsencode(os.path.realpath(avoid)) + b"/"
            for top, root in self.roots.items():
                if (os.path.realpath(root) + b"/").startswith(inside):
                    raise Refused(f"{top} is the container or part of it, so it cannot be added")
        waiting: list[tuple[str, bytes, tuple[_Inode, ...]]]
        waiting = [(top, root, ()) for top, root in reversed(self.roots.items())]
        while waiting:
            name, path, above = waiting.pop()
            try:
                seen = self._stat(path)
                kind = stat.S_IFMT(seen.st_mode)
                if excluded and excluded(name, kind == stat.S_IFDIR):
                    continue
                entry = Entry(version_id="", logical_id="", name=name)
                _describe(entry, seen)
                if kind == stat.S_IFDIR:
                    inode = (seen.st_dev, seen.st_ino)
                    if inode == container:
                        result.notes.append(f"{name} is the container itself, and was left out")
                        continue
                    if inode in above:
                        raise Problem("failed", "it leads back to a folder that holds it")
                    above = (*above, inode)
                    children = only.children(name) if only else None
                    waiting += [
                        (f"{name}/{names.from_bytes(child)}", path + b"/" + child, above)
                        for child in sorted(children or long_paths.listdir(path), reverse=True)
                    ]
                    entry.kind = "folder"
                elif only and only.children(name):
                    raise Problem("failed", "paths beneath it are listed, but it is no folder")
                elif kind == stat.S_IFLNK:
                    entry.kind, entry.mode = "link", None
                    entry.target = names.from_bytes(long_paths.call(os.readlink, path))
                    if self._follow or not above:
                        result.notes.append(
                            f"{name} was stored as a link, without what it leads to"
                        )
                elif kind != stat.S_IFREG:
                    what = _SPECIAL.get(kind, "not a file")
                    raise Problem("failed", f"it is {what}; only files, folders and links are kept")
            except (OSError, Problem) as error:
                problem = error if isinstance(error, Problem) else unreadable(error)
                result.findings.append(Finding(name, None, problem.status, problem.detail))
            else:
                yield entry

    def overlooks(self, name: str, is_folder: bool) -> bool:
        if self._only and not self._only.takes_in(name):
            return True
        excluded = exclusion_test(self._exclude)
        return bool(excluded and excluded(name, is_folder))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_only": None}  # a worker only opens files, and the list may be long

    def _stat(self, path: bytes) -> os.stat_result:
        follow = self._follow and long_paths.exists(path, follow_links=True)
        return long_paths.call(os.stat, path, follow_symlinks=follow)

    def _path(self, name: str) -> bytes:
        top = self.tops[0] if len(self.tops) == 1 else name.partition("/")[0]
        return self.roots[top] + names.to_bytes(name[len(top) :])

    def open(self, entry: Entry) -> Opened:
        # O_NONBLOCK, in case the file has become a FIFO since it was found.
        flags = os.O_RDONLY | os.O_NONBLOCK | (0 if self._follow else os.O_NOFOLLOW)
        try:
            fd = long_paths.call(os.open, self._path(entry.name), flags)
        except OSError as error:
            raise unreadable(error) from error
        file = _OpenFile(fd, strict=not self._allow_changing)
        if not stat.S_ISREG(file.before.st_mode):
            file.close()
            raise Problem("failed", "it stopped being a file while it was being added")
        _describe(entry, file.before)
        return file

    @contextmanager
    def local_path(self, entry: Entry) -> Iterator[str]:
        path = self._path(entry.name)
        text = names.from_bytes(path)
        if len(path) <= long_paths.LONGEST and names.readable(text) == text:
            yield os.fsdecode(path)
        else:
            with super().local_path(entry) as copy:
                yield copy


class _OpenFile(Opened):
    def __init__(self, fd: int, *, strict: bool) -> None:
        self._fd, self._strict = fd, strict
        try:
            self.before = os.fstat(fd)
        except OSError as error:
            os.close(fd)
            raise unreadable(error) from error
        # Never more than the size that the store was promised.
        self._left = self.before.st_size

    def read(self, size: int, /) -> bytes:
        if not self._left:
            return b""
        try:
            data = os.read(self._fd, min(size, self._left))
        except OSError as error:
            raise unreadable(error) from error
        self._left -= len(data)
        return data

    def confirm(self, size: int) -> None:
        steady = size == self.before.st_size
        if steady and self._strict:
            try:
                after, more = os.fstat(self._fd), os.read(self._fd, 1)
            except OSError as error:
                raise unreadable(error) from error
            steady = not more and _state(after) == _state(self.before)
        if not steady:
            advice = "; --allow-changing stores it as it was read" if self._strict else ""
            raise Changed("failed", f"it kept changing while it was being read{advice}")

    def close(self) -> None:
        os.close(self._fd)


def _state(seen: os.stat_result) -> tuple[int, int, int]:
    return seen.st_size, seen.st_mtime_ns, seen.st_ctime_ns


def _describe(entry: Entry, seen: os.stat_result) -> None:
    entry.mtime_ns, entry.mode = seen.st_mtime_ns, stat.S_IMODE(seen.st_mode)
    if stat.S_ISREG(seen.st_mode):
        entry.size = seen.st_size
        entry.fingerprint = (seen.st_ctime_ns + seen.st_ino * 0x9E3779B97F4A7C15) % (1 << 62)


def checked_name(name: str) -> str:
    if not names.is_relative_path(name):
        raise Refused(
            f"'{name}' cannot be a name; give a relative one without . or .., with --name"
        )
    return name


def exclusion_test(patterns: Sequence[str]) -> Callable[[str, bool], bool] | None:
    """Return whether a name is excluded: a pattern matches its last parts, or with a leading
    slash all of it. A pattern that ends in a slash matches only folders."""
    return _exclusion_test(tuple(patterns)) if patterns else None


@lru_cache(4)
def _exclusion_test(patterns: tuple[str, ...]) -> Callable[[str, bool], bool]:
    def joined(some: Sequence[str]) -> Callable[[str], object]:
        forms = [
            ("" if text.startswith("/") else "(?s:.*/)?")
            + fnmatch.translate(names.normal(text.removeprefix("./").strip("/")))
            for text in some
        ]
        return re.compile("|".join(forms) or "(?!)").match

    folders, files = joined(patterns), joined([p for p in patterns if not p.endswith("/")])
    return lambda name, is_folder: bool((folders if is_folder else files)(names.normal(name)))
