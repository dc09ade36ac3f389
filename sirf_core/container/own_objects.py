"""The objects that a container keeps about itself: its README and its provenance."""

from __future__ import annotations

import json
from typing import Any

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.sinks import metadata_for
from sirf_core.model import times
from sirf_core.model.entry import Entry, Role
from sirf_core.model.events import Event
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import Store


def readme_text(format: int = layout.FORMAT, *, encrypted: bool = False) -> bytes:
    """Containers hold its digest, and repair writes it again, so a change needs a new format."""
    from importlib.resources import files

    parts = ["encrypted.txt"] * encrypted + [f"format-{format}.txt"]
    return b"".join((files("sirf_core.container") / "readme" / p).read_bytes() for p in parts)


def known_readme(entry: Entry) -> bytes | None:
    """Return the text of a README, if it is one that this program has."""
    formats = range(1, layout.FORMAT + 1) if entry.role == "readme" else ()
    texts = (readme_text(n, encrypted=so) for n in formats for so in (False, True))
    wanted = entry.digests.get(digests.DEFAULT)
    return next(
        (t for t in texts if digests.new_hash(digests.DEFAULT, t).hexdigest() == wanted), None
    )


def store_document(
    store: Store, data: bytes, *, role: Role, name: str, media_type: str, version_id: str
) -> Entry:
    """Store one of the container's own objects, and return its entry.

    The put is atomic, as those of a commit are, so a full tape still has room for it.
    """
    made = times.now()
    entry = Entry(
        version_id=version_id,
        logical_id=version_id,
        name=name,
        role=role,
        created=made,
        checked=made,
        size=len(data),
        digests=digests.digest(data, [digests.DEFAULT]),
        media_type=media_type,
    )
    store.put(version_id, data, metadata=metadata_for(store, entry), atomic=True)
    return entry


def store_readme(store: Store, name: str = layout.README) -> Entry:
    text = readme_text(encrypted=bool(store.age_layer))
    return store_document(
        store, text, role="readme", name=name, media_type="text/plain", version_id=name
    )


def store_provenance(
    store: Store, event: Event, container_id: str, source_id: str | None = None
) -> Entry:
    """Store a W3C PROV-JSON document on how the container was made, or was fed from another."""
    container, activity = f"uuid:{container_id}", f"uuid:{event.id}"
    agents = {f"sirf:agent-{number}": agent for number, agent in enumerate(event.agents, 1)}
    kinds = {"person": "prov:Person", "software": "prov:SoftwareAgent"}
    document: dict[str, Any] = {
        "prefix": {"uuid": "urn:uuid:", "sirf": f"urn:uuid:{event.id}#"},
        "entity": {container: {"prov:label": "SIRF container"}},
        "activity": {activity: {"prov:startTime": event.time, "prov:label": event.detail}},
        "agent": {
            name: {
                "prov:label": agent.id,
                "prov:type": {"$": kinds[agent.kind], "type": "prov:QUALIFIED_NAME"},
            }
            for name, agent in agents.items()
        },
        "wasAssociatedWith": {
            f"_:by-{number}": {"prov:activity": activity, "prov:agent": name}
            for number, name in enumerate(agents, 1)
        },
    }
    if source_id is None:
        document["wasGeneratedBy"] = {
            "_:made": {"prov:entity": container, "prov:activity": activity}
        }
    else:
        source = f"uuid:{source_id}"
        document["entity"][source] = {"prov:label": "SIRF container"}
        document["used"] = {"_:read": {"prov:activity": activity, "prov:entity": source}}
        document["wasDerivedFrom"] = {
            "_:copied": {
                "prov:generatedEntity": container,
                "prov:usedEntity": source,
                "prov:activity": activity,
            }
        }
    return store_document(
        store,
        json.dumps(document, indent=1).encode() + b"\n",
        role="provenance",
        name=f"provenance of {event.type}",
        media_type="application/json",
        version_id=f"provenance-{new_identifier()}.json",
    )
