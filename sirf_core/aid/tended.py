"""What ``tend`` remembers of a collection between runs.

It lies beside the finding aid and not in it, so that a copy which has vanished is not made anew
even after the finding aid has been lost.
"""

from __future__ import annotations

import fcntl
import glob
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import msgspec
from msgspec import Struct

from sirf_core.aid.home import aid_path, make_home
from sirf_core.durability import make_folders, replace_file
from sirf_core.errors import Conflict, Damaged, from_os_error


class Seen(Struct):
    """The container that a configured location was found to hold."""

    location: str
    place: str
    """What the finding aid knows it by."""
    is_full: bool = False
    """It had no room for all that it should have got."""

    @property
    def is_tape(self) -> bool:
        return self.place.startswith("urn:")


class Memory(Struct, kw_only=True):
    seen: dict[str, Seen] = {}
    """By the location's name."""
    running_since: str | None = None
    """Stays set if the run is cut off."""
    untold: list[str] = []
    """Trouble of which no notification has gone out."""
    last_run: float | None = None
    last_success: float | None = None
    findings: int = 0
    mended: int = 0


def path_of(collection: str) -> str:
    return os.path.join(os.path.dirname(aid_path()), "tend", f"{collection}.json")


def recall(collection: str) -> Memory:
    path = path_of(collection)
    try:
        with open(path, "rb") as file:
            return msgspec.convert(json.load(file), Memory)
    except FileNotFoundError:
        return Memory()
    except OSError as error:
        raise from_os_error(error, path) from error
    except (ValueError, msgspec.ValidationError) as error:
        raise Damaged(f"{path}, in which tend keeps notes, is damaged") from error


def remember(collection: str, memory: Memory) -> None:
    # Not msgspec's JSON, which cannot hold a path that is not UTF-8.
    replace_file(path_of(collection), json.dumps(msgspec.to_builtins(memory)).encode())


@contextmanager
def alone(collection: str) -> Iterator[None]:
    """Keep other runs away from a collection. Raises ``Conflict`` if one is there."""
    path = path_of(collection).removesuffix("json") + "lock"
    with ExitStack() as stack:
        try:
            make_home()
            make_folders(os.path.dirname(path))
            fcntl.flock(stack.enter_context(open(path, "ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"another run of tend is still at work on {collection}") from None
        except OSError as error:
            raise from_os_error(error, path) from error
        yield


def seen_as(name: str) -> Seen | None:
    """Return what a configured location last held, even if its collection has been renamed."""
    memories = sorted((m for _, m in _memories() if name in m.seen), key=lambda m: m.last_run or 0)
    return memories[-1].seen[name] if memories else None


def place_of(name: str) -> str | None:
    """Return what the finding aid knows a configured location's container by."""
    seen = seen_as(name)
    return seen.place if seen else None


def forget(*, place: str, name: str | None, heir: str | None = None) -> bool:
    """Let ``tend`` make a copy anew. Say whether it remembered one of this place or name.

    Any other name for that place passes to ``heir``, which is another tape of the same set.
    """
    found = False
    for collection, memory in _memories():
        if gone := [k for k, seen in memory.seen.items() if k == name or seen.place == place]:
            with alone(collection):
                current = recall(collection)
                current.seen = {k: seen for k, seen in current.seen.items() if k not in gone}
                if heir:
                    current.seen |= {
                        k: Seen(memory.seen[k].location, heir) for k in gone if k != name
                    }
                remember(collection, current)
            found = True
    return found


def _memories() -> Iterator[tuple[str, Memory]]:
    for file in glob.glob("*.json", root_dir=os.path.dirname(path_of(""))):
        with suppress(Damaged):
            yield (collection := file.removesuffix(".json")), recall(collection)
