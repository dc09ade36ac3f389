"""A second reader of containers in a folder, which follows docs/format.md.

It uses only the standard library, so that it shows whether the description is enough. An entry
is a dict with the fields of a commit record, in which lists are sets of tuples.
"""

import hashlib
import json
import random
import re
from collections import defaultdict
from pathlib import Path
from urllib.parse import quote, unquote

NUMBERS = ("size", "offset", "mtime_ns", "fingerprint")
COUNTERS = ("revision", "moves", "checked_in", "reinstated", "absences")
TEXTS = (
    *("parent_id", "message", "target", "media_type", "format_id", "stored_as", "condition"),
    "moved_from",
)
DEFAULTS = {
    **dict.fromkeys((*NUMBERS, *TEXTS, "mode", "created", "checked", "retain_until", "removed")),
    **dict.fromkeys(COUNTERS, 0),
} | {"kind": "file", "role": "content", "packaging": "none", "version": 1}
SHAPES = {
    "identifiers": ("type", "value", "scope"),
    "relations": ("role", "value", "type"),
    "extensions": ("organization", "key", "value"),
    "holds": ("id", "placed", "agent", "reason", "released"),
}
PARTS = {
    "times": ("mtime_ns", "fingerprint", "mode"),
    "mediaType": ("media_type",),
    "formatId": ("format_id",),
    "packaging": ("packaging",),
}
DESCRIPTION = (*(field for part in PARTS.values() for field in part), "extensions", "revisions")
ALGORITHMS = {"BLAKE2b-512": "blake2b", "XXH3-64": "xxh3", "XXH3-128": "xxh128"}
SCOPES = {"objectLogicalIdentifier": "logical", "objectVersionIdentifier": "version"}
VALUE = "objectIdentifierValue"


class Damage(Exception):
    pass


def check(data, digest, what, algorithm="sha256"):
    if hashlib.new(algorithm, data).hexdigest() != digest:
        raise Damage(what)


def from_record(line):
    entry = DEFAULTS | line
    for field, members in SHAPES.items():
        entry[field] = {tuple(item[m] for m in members) for item in line.get(field, ())}
    entry["originators"] = set(map(tuple, line.get("originators", ())))
    entry["digests"] = line.get("digests", {})
    entry["revisions"] = dict(line.get("revisions", ()))
    if gone := entry["removed"]:
        entry["removed"] = (gone["time"], gone["agent"], gone["reason"])
    return entry


def from_catalog(info):
    first, *further = info["objectIdentifiers"]
    line = defaultdict(list, digests={}, name=first["objectName"][0][VALUE])
    line["version_id"] = first["objectVersionIdentifier"][VALUE]
    line["logical_id"] = first["objectLogicalIdentifier"][VALUE]
    line["parent_id"] = first.get("objectParentIdentifier", {}).get(VALUE)
    line["created"] = info["objectCreationDate"]
    line["checked"] = info["objectFixity"].get("lastCheckDate")
    line["packaging"] = info["packagingFormat"]["packagingFormatName"]
    line["retain_until"] = info.get("objectRetention", {}).get("retentionValue")
    others = [(g[m], scope) for g in further for m, scope in SCOPES.items() if m in g]
    others += [(n, "name") for g in (first, *further) for n in g.get("objectName", ())][1:]
    line["identifiers"] = [
        {"type": i["objectIdentifierType"], "value": i[VALUE], "scope": scope}
        for i, scope in others
        if i not in first.values()
    ]
    for related in info["objectRelatedObjects"]:
        reference = related["objectRelatedObjectsReference"]
        line["relations"].append(
            {m: reference[f"reference{m.title()}"] for m in SHAPES["relations"]}
        )
    for digest in info["objectFixity"]["digestInformation"]:
        name = digest["digestAlgorithm"]
        name = ALGORITHMS.get(name, name.lower().replace("-", ""))
        line["digests"][name] = digest["digestValue"]
        if digest["digestOriginator"] != "sirf-storage":
            line["originators"].append((name, digest["digestOriginator"]))
    for extension in info["objectExtension"]:
        owner = extension["objectExtensionOrganization"]
        kind = extension["objectExtensionDescription"] if owner == "sirf-storage" else None
        pairs = extension["objectExtensionPair"]
        pairs = [(pair["objectExtensionKey"], pair["objectExtensionValue"]) for pair in pairs]
        if kind == "entry":
            line.update(own_fields(dict(pairs)))
        elif kind == "hold":
            line["holds"].append(dict(pairs))
        elif kind == "tombstone":
            line["removed"] = dict(pairs)
        elif kind == "revisions":
            line["revisions"] = [(part, int(number)) for part, number in pairs]
        else:
            line["extensions"] += [{"organization": owner, "key": k, "value": v} for k, v in pairs]
    return from_record(dict(line))


def own_fields(pairs):
    for key, text in pairs.items():
        field = re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), key)
        if key + "Bytes" in pairs:
            yield field, unquote(pairs[key + "Bytes"], errors="surrogateescape")
        elif field in (*NUMBERS, *COUNTERS, "version", "mode"):
            yield field, int(text, 8 if field == "mode" else 10)
        elif not key.endswith("Bytes"):
            yield field, text


def key_of(entry):
    return entry["stored_as"] or entry["version_id"]


def last_check(state):
    worst = (None, "damaged", "missing", "lost").index(state["condition"])
    return state["checked_in"], worst, state["checked"] or ""


def take(entry, source, fields):
    entry.update({field: source[field] for field in fields})


def part_of(extension):
    return f"[{quote(extension[0])}:{quote(extension[1])}]"


def merged_description(a, b):
    if not (a["revisions"] and b["revisions"]):
        return max(a, b, key=lambda s: (bool(s["revisions"]), s["revision"]))

    def ahead(part):
        highest = max(s["revisions"].get(part, 0) for s in (a, b))
        return [s for s in (a, b) if s["revisions"].get(part, 0) == highest]

    new = {"revisions": {p: ahead(p)[0]["revisions"][p] for p in a["revisions"] | b["revisions"]}}
    for part, fields in PARTS.items():
        # The format does not say which of two values wins a tie.
        values = [[s[field] for field in fields] for s in ahead(part)]
        chosen = max(values, key=lambda v: (v != [DEFAULTS[f] for f in fields], repr(v)))
        new.update(zip(fields, chosen, strict=True))
    new["extensions"] = {x for s in (a, b) for x in s["extensions"] if s in ahead(part_of(x))}
    return new


def merge(a, b):
    """Return the one state that two states of a version come to, whichever is first."""
    both = (a, b)
    whole = [s for s in both if s["revision"] >= 0] or both
    new = dict(max(whole, key=lambda s: s["revision"]))
    # A later state of a forked version may give the number that it was raised to.
    new["version"] = min(s["version"] for s in whole)
    take(new, merged_description(whole[0], whole[-1]), DESCRIPTION)
    for field in ("digests", "originators", "identifiers", "relations"):
        new[field] = a[field] | b[field]
    holds = sorted(a["holds"] | b["holds"], key=lambda hold: hold[-1])
    new["holds"] = set({hold[:2]: hold for hold in holds}.values())
    # As text, "forever" comes after every date.
    new["retain_until"] = max(s["retain_until"] or "" for s in both) or None
    new["created"] = min(filter(None, (s["created"] for s in both)), default=None)
    for field in ("reinstated", "absences"):
        new[field] = max(s[field] for s in both)
    tombstones = [s["removed"] for s in both if s["reinstated"] == new["reinstated"]]
    new["removed"] = min(filter(None, tombstones), default=None)
    place = max(both, key=lambda s: (s["moves"], key_of(s)))
    take(new, place, ("stored_as", "offset", "moves"))
    take(new, max(both, key=last_check), ("checked", "checked_in", "condition"))
    return new


def checks_of(events, sequence):
    """Yield each check of a record as (first, last, state)."""
    for place, event in enumerate(events):
        state = {"checked": event["time"][:19] + "Z", "condition": None}
        for first, last in event.get("checked", ()):
            yield first, last, state | {"checked_in": event.get("as_of", sequence)}
        later = [span for other in events[place + 1 :] for span in other.get("checked", ())]
        for failed, condition in event.get("failed", {}).items():
            if not any(first <= failed <= last for first, last in later):
                yield failed, failed, state | {"checked_in": sequence, "condition": condition}


class Container:
    def __init__(self, root):
        self.root = Path(root)
        data = (self.root / "magic.json").read_bytes()
        self.magic = json.loads(data)
        if self.magic["sirfStorageFormat"] not in ("1", "2"):
            raise Damage("an unknown format")
        if self.magic["sirfStorageFormat"] != "1" or "sirfStorageSeal" in self.magic:
            digits = self.magic.get("sirfStorageSeal", "").removeprefix("sha256:")
            check(data[: data.rindex(digits.encode())], digits, "magic.json")

    def log(self):
        return sorted(f"log/{path.name}" for path in self.root.glob("log/[0-9]*-*.jsonl"))

    def from_catalog(self):
        """Return every entry by version identifier, from the catalog and the records it lacks."""
        key = self.magic["sirfCatalogId"]
        data = (self.root / key).read_bytes()
        catalog = json.loads(data)
        seal = catalog["sirfStorageSeal"].removeprefix("sha256:")
        check(data[: data.rindex(b"\n", 0, -1) + 1], seal, key)
        about = catalog["containerInformation"]
        named = {
            r["containerAuditLogReference"]["referenceValue"] for r in about["containerAuditLog"]
        }
        unlisted = int(about["sirfStorage"].get("unlistedUpTo", 0))
        later = [k for k in self.log() if k not in named and int(k[4:].split("-")[0]) > unlisted]
        return self.replay(map(from_catalog, catalog["objectsSet"]["objectInformation"]), later)

    def from_records(self, seed=None):
        """Return the same from the records alone. With a seed, their lines are shuffled."""
        return self.replay((), self.log(), seed)

    def replay(self, states, keys, seed=None):
        states, checks, entries, absent = list(states), [], {}, set()
        for key in keys:
            data = (self.root / key).read_bytes()
            check(data, key.removesuffix(".jsonl").split("-")[1], key)
            header, *lines = map(json.loads, data.splitlines())
            absent |= {k for k in header["previous"] if not (self.root / k).exists()}
            states += [from_record(line) for line in lines if "event" not in line]
            checks += checks_of([x["event"] for x in lines if "event" in x], header["sequence"])
        if seed is not None:
            random.Random(seed).shuffle(states)
            random.Random(seed).shuffle(checks)
        for state in states:
            entries[state["version_id"]] = merge(entries.get(state["version_id"], state), state)
        if lost := absent - {key for key, entry in entries.items() if entry["removed"]}:
            raise Damage(min(lost))
        # Checks come last, so that a range meets the same entries in any order.
        for first, last, state in checks:
            for key, entry in entries.items():
                if first <= key <= last and (state["condition"] or not entry["removed"]):
                    entry.update(max(entry, state, key=last_check))
        return {k: e for k, e in entries.items() if not k.startswith("log/")}

    def read(self, entry):
        with open(self.root / key_of(entry), "rb") as file:
            file.seek(entry["offset"] or 0)
            data = file.read(-1 if entry["offset"] is None else entry["size"])
        for algorithm in entry["digests"].keys() & hashlib.algorithms_guaranteed:
            check(data, entry["digests"][algorithm], entry["name"], algorithm)
        return data


def versions(entries, role="content"):
    """Return for each name its entries by the number that they count as, in order."""
    found = defaultdict(dict)
    for entry in sorted(
        entries.values(), key=lambda e: (e["version"], e["created"], e["version_id"])
    ):
        if entry["role"] == role:
            numbered = found[entry["name"]]
            numbered[max(entry["version"], max(numbered, default=0) + 1)] = entry
    return dict(found)


def latest(entries):
    """Return the latest state: an entry for each name."""
    found, closed = {}, []
    for name, numbered in versions(entries).items():
        if left := [entry for entry in numbered.values() if not entry["removed"]]:
            found[name] = left[-1]
            kinds = [entry["kind"] for entry in numbered.values()]
            if left[-1]["kind"] != "folder" and "folder" in kinds:
                closed.append(name + "/")
    return {name: entry for name, entry in found.items() if not name.startswith(tuple(closed))}
