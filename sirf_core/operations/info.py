"""``info``: a description of a container."""

from __future__ import annotations

from sirf_core.container.census import ContainerInfo, describe
from sirf_core.container.opening import Location
from sirf_core.fixity.visits import reading
from sirf_core.results import Finding


def info(location: Location) -> ContainerInfo:
    """Describe a container and count what it holds."""
    findings: list[Finding] = []
    with reading(location, findings, indexed=True, plain=True) as container:
        result = describe(container)
        if container.is_plain:
            result.notes.append("this is a plain tape: it holds files, and no container")
    result.findings = findings
    return result
