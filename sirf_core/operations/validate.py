"""``validate``: any SIRF container against clauses 5 to 7.1 of ISO/IEC 23681."""

from __future__ import annotations

import errno
import os
from contextlib import suppress

from sirf_core.container.conformance import Inspection
from sirf_core.container.opening import Location, no_container, opened, store_at
from sirf_core.container.unlocking import AGE
from sirf_core.errors import NoKey, NotFound, SirfError, from_os_error
from sirf_core.fixity import health
from sirf_core.fixity.visits import reading
from sirf_core.results import Result
from sirf_core.store import Store

_DAMAGE = (
    "OBJECT-MISSING",
    "MAGIC-MISSING",
    "MAGIC-MALFORMED",
    "CATALOG-MISSING",
    "CATALOG-MALFORMED",
)


class ValidateResult(Result, kw_only=True):
    objects: int = 0
    errors: int = 0
    warnings: int = 0

    @property
    def exit_code(self) -> int:
        return 1 if self.errors else 0


def validate(location: Location) -> ValidateResult:
    """Check the structure of a container, or of a lone catalog file. No object is hashed."""
    inspection = Inspection()
    if isinstance(location, str | os.PathLike) and _is_document(location):
        _inspect_file(os.fspath(location), inspection)
    else:
        with store_at(location) as store:
            try:
                store.describe()
            except NotFound as error:
                raise no_container(store) from error
            inspection.store(opened(store))
            if any(violation.code in _DAMAGE for violation in inspection.violations):
                _keep_damage_known(store)
    statuses = [violation.status for violation in inspection.violations]
    return ValidateResult(
        findings=list(inspection.violations),
        objects=inspection.objects,
        errors=statuses.count("error"),
        warnings=statuses.count("warning"),
    )


def _keep_damage_known(store: Store) -> None:
    with suppress(SirfError), reading(store, []) as container:
        container.notice(list(health.absent_objects(container)))


def _inspect_file(path: str, inspection: Inspection) -> None:
    try:
        with open(path, "rb") as file:
            if file.peek().startswith(AGE):
                raise NoKey(f"{path} is encrypted; validate its container, or decrypt it with age")
            inspection.catalog(file)
    except OSError as error:
        if error.errno != errno.EIO:
            raise from_os_error(error, path) from error
        inspection.broken("CATALOG-MALFORMED", "catalog", f"it cannot be read: {error.strerror}")


def _is_document(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(path) and os.fspath(path).lower().endswith((".json", ".xml"))
