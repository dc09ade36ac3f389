"""What an operator decides about a service."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

from sirf_core.errors import Refused


class Address(NamedTuple):
    host: str
    port: int
    """0 lets the system choose a free one."""

    @classmethod
    def parse(cls, text: str) -> Address:
        match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\[\]]+)):([0-9]{1,5})", text)
        if not match or int(match[3]) > 65535:
            raise Refused(f"'{text}' is not HOST:PORT; write it like 127.0.0.1:8080 or [::1]:8080")
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each is named like its option. Sizes are in bytes, and times in seconds."""

    max_body: int = 2 << 30
    """Leaves room for an object of 1 GiB as base64."""
    header_time: float = 10
    body_time: float = 3600
    """Counts only the time spent waiting for the client."""
    idle_time: float = 30
    max_connections: int = 512
    max_failed_logins: int = 10
    lockout_time: float = 300
    stop_time: float = 60

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) <= 0:
                raise Refused(f"--{field.name.replace('_', '-')} must be more than 0")


@dataclass(frozen=True, kw_only=True)
class Settings:
    listen: Address
    users: Path
    tls_cert: Path | None = None
    tls_key: Path | None = None
    """Not needed if the certificate's file holds the key too."""
    allow_plain_http: bool = False
    trusted_proxies: tuple[str, ...] = ()
    """The IP addresses whose X-Forwarded-For header is believed."""
    access_log: Path | None = None
    """``-`` is standard output."""
    limits: Limits = Limits()
