"""Giving the members of an archive the names that a bag's manifests have for them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from sirf_core.model import names

# A zip made on Windows has the DOS code page of its country, and a tar mostly the Windows one.
_CODE_PAGES = (
    *("cp437", "cp850", "cp1252", "cp852", "cp1250", "cp866", "cp1251", "cp932", "gbk", "cp949"),
    *("cp950", "cp857", "cp1254", "cp737", "cp1253", "cp775", "cp1257", "cp862", "cp1255"),
    *("cp720", "cp1256", "cp874", "cp1258", "cp858", "cp860", "cp863", "cp865", "mac_roman"),
    *("iso8859-15", "iso8859-2", "iso8859-5", "koi8-r", "euc_jp", "gb18030"),
)


def respelled(
    members: Mapping[str, bool], wanted: Collection[str]
) -> tuple[dict[str, str], str | None]:
    """Return the new name of each member that gets one, and the code page if one was used.

    ``members`` says of each name, folders included, whether its encoding is unknown. One code page
    reads them all: the first under which the most of the ``wanted`` names are there.
    """
    odd = {name: is_unknown for name, is_unknown in members.items() if not name.isascii()}
    spellings: dict[str, str | None] = {}
    for name in {part for path in wanted for part in (path, *names.ancestors(path))}:
        key = names.normal(name)
        spellings[key] = None if key in spellings else name

    def score(page: str | None) -> int:
        read = _reader(page, odd)
        return sum(names.normal(read(name)) in spellings for name in odd)

    page = max((None, *_CODE_PAGES), key=score)
    read = _reader(page, odd)
    new: dict[str, str] = {}
    for name in sorted(odd, key=len):  # a folder before what it holds
        folder, slash, _ = name.rpartition("/")
        text = read(name)
        last = (spellings.get(names.normal(text)) or text).rpartition("/")[2]
        new[name] = new.get(folder, folder) + slash + last
    if len(set(new.values())) < len(new):  # two members differ only in their spelling
        return {}, None
    return {old: name for old, name in new.items() if old != name}, page


def in_code_page(name: str, page: str | None) -> str:
    with suppress(UnicodeError):
        return names.to_bytes(name).decode(page) if page else name
    return name


def _reader(page: str | None, odd: Mapping[str, bool]) -> Callable[[str], str]:
    """Each part of a path is read as the member that it is, since a zip may mix encodings."""

    def read(name: str) -> str:
        if name not in odd:
            return name
        folder, slash, last = name.rpartition("/")
        return read(folder) + slash + (in_code_page(last, page) if odd[name] else last)

    return read
