"""Telling a person, and a dead man's switch. No message repeats an address, which may be secret."""

from __future__ import annotations

import os
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec import Struct

from sirf_core.config.values import Setting, Unattended
from sirf_core.errors import Refused, SirfError, Transient, Unreachable, missing_extra
from sirf_core.store.retry import retry, timeout
from sirf_core.tending.outcome import TendResult, Trouble
from sirf_core.text import shown

_MOST_LINES = 50


class Message(Struct, frozen=True):
    title: str
    body: str
    exit_code: int = 0
    report: str | None = None


def message_of(result: TendResult, collections: str) -> Message:
    parts = []
    sections = {"Needs a person": result.findings, "For your information": result.incidents}
    for heading, found in sections.items():
        lines = [shown(str(trouble)) for trouble in in_turn(found)[:_MOST_LINES]]
        if more := len(found) - len(lines):
            lines.append(f"and {more:,} more, which the report lists")
        if lines:
            parts.append("\n".join([f"{heading}:", *lines]))
    if result.report:
        parts.append(f"Report: {shown(result.report)}")
    title = f"sirf tend on {os.uname().nodename}, {collections}: {result.verdict}"
    return Message(title, "\n\n".join(parts) + "\n", result.exit_code, result.report)


def in_turn(found: list[Trouble]) -> list[Trouble]:
    """Order so that one copy's thousand findings cannot crowd out another's only one."""
    turns: dict[object, int] = {}

    def turn(trouble: Trouble) -> int:
        kind = trouble.collection, trouble.location, trouble.status
        turns[kind] = turns.get(kind, 0) + 1
        return turns[kind]

    return sorted(found, key=turn) if len(found) > _MOST_LINES else found


class Channels:
    """Those that cannot work are known at once, and not only on the night when they matter."""

    def __init__(self, settings: Unattended) -> None:
        self._senders: dict[str, Callable[[Message], None]] = {}
        self.broken: list[Trouble] = []
        makers = {address.key: partial(_by_apprise, address) for address in settings.notify}
        if settings.notify_command:
            makers["tend.notify_command"] = partial(_by_command, settings.notify_command)
        self.are_wanted = bool(makers)
        for key, make in makers.items():
            try:
                self._senders[key] = make()
            except SirfError as error:
                self.broken.append(Trouble(key, None, "failed", str(error)))

    def send(self, message: Message) -> tuple[list[str], list[Trouble]]:
        """Return the keys of those that took it, and why the others did not."""
        reached, failures = [], []
        for key, sender in self._senders.items():
            try:
                sender(message)
                reached.append(key)
            except SirfError as error:
                failures.append(Trouble(key, None, "failed", str(error)))
        return reached, failures


def _by_apprise(address: Setting) -> Callable[[Message], None]:
    try:
        import apprise
    except ImportError:
        raise missing_extra("notification by address", "notify") from None
    service: Any = apprise.Apprise()
    if not service.add(address.value()):
        raise Refused("Apprise does not understand this address")

    def send(message: Message) -> None:
        kind = "failure" if message.exit_code else "warning"
        if not service.notify(message.body, message.title, kind, body_format="text"):
            raise Unreachable("the notification was not delivered; check the address and server")

    return send


def _by_command(words: list[str]) -> Callable[[Message], None]:
    if not shutil.which(words[0]):
        raise Refused(f"there is no program {words[0]} that can be run")

    def send(message: Message) -> None:
        facts = {
            "SIRF_TITLE": message.title,
            "SIRF_EXIT_CODE": str(message.exit_code),
            "SIRF_REPORT": message.report or "",
        }
        try:
            done = subprocess.run(
                words,
                input=f"{message.title}\n\n{message.body}".encode(),
                env={**os.environ, **facts},
                stdout=subprocess.DEVNULL,
                timeout=timeout() or None,
            )
        except subprocess.TimeoutExpired:
            raise Unreachable(f"{words[0]} did not end within {timeout():g} seconds") from None
        except OSError as error:
            raise Refused(f"{words[0]} cannot be run: {error.strerror}") from error
        if done.returncode:
            raise Unreachable(f"{words[0]} ended with exit code {done.returncode}")

    return send


def ping(address: Setting) -> None:
    import requests

    def once() -> None:
        try:
            with requests.get(address.value(), timeout=timeout() or None, stream=True) as reply:
                status = reply.status_code
        except (requests.ConnectionError, requests.Timeout):
            raise Transient("the ping got no answer") from None
        except (requests.RequestException, ValueError):
            raise Refused("this is no address that can be pinged") from None
        if status >= 400:
            raise (Transient if status >= 500 else Refused)(f"the ping got the answer {status}")

    retry(once)
