"""Text of any size from outside, a line at a time."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain

from sirf_core.intake import limits

_MARKS = {
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
}


def text_encoding(name: str) -> str:
    """Return an encoding's usual name. Raises ``LookupError``, also for a codec such as zlib."""
    io.TextIOWrapper(io.BytesIO(), name)
    return codecs.lookup(name).name


def decoded(pieces: Iterable[bytes], encoding: str, errors: str) -> Iterator[str]:
    """Yield the text of a stream whose first piece holds the whole of any byte-order mark."""
    rest, encoding = iter(pieces), text_encoding(encoding)
    first = next(rest, b"")
    if encoding in _MARKS and not first.startswith(_MARKS[encoding]):
        encoding += "-le"  # the decoder of a stream will not assume a byte order
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for piece in chain([first], rest):
        yield decoder.decode(piece)
        if len(decoder.getstate()[0]) > limits.LINE:  # UTF-7 holds back a run until it ends
            raise UnicodeError(f"one sequence is over the limit of {limits.LINE:,} bytes")
    yield decoder.decode(b"", final=True)


def reason(error: UnicodeError) -> str:
    """Say why ``decoded`` failed, without the position, which counts from the start of a piece."""
    if isinstance(error, UnicodeDecodeError):
        return f"{error.reason} (bytes {error.object[error.start : error.end][:8].hex(' ')})"
    return str(error)


def with_line_feeds(texts: Iterable[str]) -> Iterator[str]:
    """Turn CRLF and CR into LF, also where a CRLF is split between two pieces."""
    translator = io.IncrementalNewlineDecoder(None, translate=True)
    for text in texts:
        yield translator.decode(text)
    yield translator.decode("", final=True)


def split_lines(
    texts: Iterable[str], ending: str, name: str, step: str
) -> Iterator[tuple[int, str]]:
    """Yield what ``str.split`` would, numbered from 1. A line is refused once it is too long."""
    number, unfinished = 0, ""
    too_long = f"{limits.LINE:,} characters"
    for text in texts:
        *lines, unfinished = (unfinished + text).split(ending)
        for line in lines:
            number += 1
            if len(line) > limits.LINE:
                raise limits.exceeded(f"{name}, line {number}", too_long, step)
            yield number, line
        if len(unfinished) > limits.LINE:
            raise limits.exceeded(f"{name}, line {number + 1}", too_long, step)
    yield number + 1, unfinished
