"""What operations report. The command line's ``--json`` prints these as they are."""

from __future__ import annotations

from msgspec import Struct, field

from sirf_core.errors import SirfError
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Condition, Entry

_CONDITIONS: dict[str, Condition] = {"damaged": "damaged", "missing": "missing"}


class Finding(Struct, frozen=True):
    """One thing that went wrong, while the rest of the work went on."""

    name: str
    version_id: str | None
    status: str
    """``damaged``, ``missing``, ``unchecked``, ``failed``, ``exists`` or ``conflict``."""
    detail: str

    @property
    def condition(self) -> Condition | None:
        """What it says of an object's bytes, if it is a verdict on them."""
        return _CONDITIONS.get(self.status)


class Named(Struct, frozen=True):
    """One version of a file, folder, link or composite."""

    name: str
    version: int
    version_id: str
    kind: str
    """``file``, ``folder``, ``link`` or ``composite``."""


class Result(Struct, kw_only=True):
    findings: list[Finding] = []
    notes: list[str] = []
    """Things worth knowing that are no fault."""

    @property
    def exit_code(self) -> int:
        """0 if all is well; otherwise as the command would exit."""
        if any(finding.status != "unchecked" for finding in self.findings):
            return 1
        return 3 if self.findings else 0


class WriteResult(Result, kw_only=True):
    created: bool = False
    """There was no container at the location, and one was made."""
    bytes_stored: int = 0
    parity_bytes: int = 0
    """The parity that was stored besides. A dry run gives about as much as the new files need."""
    remaining: int = 0
    """Objects left out because the medium is full."""

    @property
    def exit_code(self) -> int:
        return 4 if self.remaining else super().exit_code


class Problem(SirfError):
    """Trouble with one object or input, which becomes a finding and does not stop the job."""

    exit_code = 1

    def __init__(self, status: str, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return self.detail

    def finding(self, entry: Entry) -> Finding:
        is_written_off = entry.is_lost and self.status in ("damaged", "missing")
        detail = f"it is written off as lost: {self.detail}" if is_written_off else self.detail
        return Finding(entry.name, entry.version_id, self.status, detail)


class ChangeResult(Result, kw_only=True):
    changed: int = 0
    """Entries that changed. Every version of a name counts."""
    changed_by_kind: Counts = field(default_factory=Counts)


class PolicyResult(ChangeResult, kw_only=True):
    locked: int = 0
    """Stored objects on which the store's own lock was set, or in a release lifted."""


class RemoveResult(ChangeResult, kw_only=True):
    removals: list[Named] = []
    """What was removed, or in a dry run would be."""


class DiffResult(Result, kw_only=True):
    """Between copies a finding's status is ``only in A``, ``only in B``, ``conflict`` or
    ``differs``. Against a source it is ``not stored``, ``differs``, or one of the usual."""

    same: int = 0
    same_by_kind: Counts = field(default_factory=Counts)
    """Unlike ``same``, this leaves out tombstones."""


class Pull(Struct, kw_only=True):
    """A cartridge, and what is wanted from it."""

    label: str
    site: str
    span_number: int | None
    location: str
    """Where it was last seen."""
    files: int = 0
    bytes: int = 0
    names: list[str] = []


class ObjectCheck(Struct, frozen=True):
    name: str
    version_id: str
    status: str
    method: str | None


class VerifyResult(Result, kw_only=True):
    ok: int = 0
    """Good versions of files. The objects that a container keeps about itself are in ``own``."""
    damaged: int = 0
    missing: int = 0
    unchecked: int = 0
    own: int = 0
    written_off: int = 0
    """Objects whose loss has been accepted."""
    deferred: int = 0
    """Objects that the budget leaves to later runs."""
    restoring: int = 0
    """Stored objects that are offline, and being restored."""
    methods: dict[str, int] = {}
    bytes_transferred: int = 0
    digests_added: int = 0
    recorded: bool = False
    objects: list[ObjectCheck] | None = None
    within_reach: int = 0
    """Findings of damage that the container's own parity can mend, as far as it was checked."""
    beyond_reach: int = 0
    """In a container that has parity, those that need another copy."""
    ciphertext: bool = False
    """Nothing was decrypted, so what is counted and named are stored objects and not files."""
