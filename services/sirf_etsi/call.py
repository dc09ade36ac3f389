"""What an operation has to work with."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sirf_core import OpenContainer
from sirf_core.errors import SirfError
from sirf_etsi import trace
from sirf_etsi.holdings import UNREADABLE, Holding
from sirf_etsi.logs import log
from sirf_etsi.profiles import DIGESTS
from sirf_etsi.protocol.descriptions import Profile
from sirf_etsi.protocol.payloads import Spool
from sirf_etsi.protocol.results import Code, Failure, shown, wrong
from sirf_etsi.signatures.validator import SignatureValidator
from sirf_etsi.stamper import Stamper
from sirf_service.vault import Vault

NOT_TRACED = "this call could not be added to the trace"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the operator has decided."""

    location: str
    tsa: str
    trust: tuple[Path, ...] = ()
    crls: tuple[Path, ...] = ()
    stamp_every: float = 2
    low_space: int = 1 << 30


@dataclass(frozen=True, kw_only=True)
class Call:
    user: str
    operation: str
    spool: Spool
    options: Options
    profiles: Mapping[str, Profile]
    validator: SignatureValidator
    vault: Vault
    stamper: Stamper

    @property
    def box(self) -> OpenContainer:
        return self.vault.box()

    def profile(self, identifier: str) -> Profile:
        if identifier not in self.profiles:
            raise wrong(f"there is no profile {shown(identifier)}; RetrieveInfo lists them")
        return self.profiles[identifier]

    def find(self, poid: str, *, deleted: bool = False) -> Holding:
        return Holding.find(self.box, self.user, poid, deleted=deleted)

    def alone_with(self, poid: str) -> AbstractContextManager[None]:
        return self.vault.alone_with(self.user, poid)

    def require_storage(self, holding: Holding) -> None:
        if holding.profile == DIGESTS:
            raise Failure(Code.NOT_SUPPORTED, f"a digest list's profile has no {self.operation}")

    def record(
        self, holding: Holding, type: str, detail: str | None = None, outcome: str = "success"
    ) -> bool:
        """Add a call that changed nothing to the trace, and say whether that worked.

        A container that is full or finalized must still give up what it holds.
        """
        extra = trace.note(self.user, self.operation, detail=detail)
        try:
            with self.box.commit() as commit:
                said = f"{self.operation} by {self.user}"
                commit.event(type, said, about=[holding.anchor], outcome=outcome, extra=extra)
        except SirfError as error:
            log.warning("%s of %s is not in its trace: %s", self.operation, holding.folder, error)
            return False
        return True

    @contextmanager
    def tracing_refusal(self, holding: Holding, type: str) -> Iterator[None]:
        try:
            yield
        except Failure as failure:
            self.record(holding, type, f"refused: {failure}", "failure")
            raise
        except UNREADABLE:  # whose words are only for the operator
            self.record(holding, type, "failed: something stored cannot be read", "failure")
            raise
