"""Strategies that make entries."""

from hypothesis import strategies as st

from sirf_core import Entry, Extension, Hold, Identifier, Relation, Tombstone
from sirf_core.model import names

_legal = st.text(min_size=1, max_size=6).filter(
    lambda t: t != "null" and not names.NOT_XML.search(t)
)
texts = st.sampled_from(["plain", "a b", 'q"<&>\\', "100%s", "é\r\n", "a\tb"]) | _legal
exact = texts | st.binary(min_size=1, max_size=6).map(names.from_bytes).filter("null".__ne__)
stamps = st.sampled_from(["2001-02-03T04:05:06Z", "2030-01-01T00:00:00Z"])
numbers = st.none() | st.integers(0, 2**62)


def some(items):
    return st.sets(items, max_size=2).map(lambda found: tuple(sorted(found)))


_counts = st.integers(0, 2)
_changing = {
    "mtime_ns": st.none() | st.integers(-(2**62), 2**62),
    "fingerprint": numbers,
    "mode": st.none() | st.integers(0, 0o7777),
    "media_type": st.none() | texts,
    "format_id": st.none() | texts,
    "packaging": st.just("none") | texts,
    "extensions": some(st.builds(Extension, texts, texts, texts)),
    "revision": st.integers(0, 2),
    "identifiers": some(
        st.builds(Identifier, texts, texts, st.sampled_from(["logical", "version", "name"]))
    ),
    "relations": some(st.builds(Relation, texts, texts, st.sampled_from(["internal", "external"]))),
    "retain_until": st.none() | stamps | st.just("forever"),
    "holds": st.lists(
        st.builds(Hold, st.sampled_from("AB"), stamps, released=st.just("") | stamps),
        max_size=2,
        unique_by=lambda hold: (hold.id, hold.placed),
    ).map(lambda found: tuple(sorted(found))),
    "removed": st.none() | st.builds(Tombstone, stamps, exact, exact),
    "stored_as": st.none() | st.sampled_from(["pack-1.tar", "pack-2.tar"]),
    "offset": numbers,
    "moves": st.integers(0, 2),
    "absences": st.integers(0, 2),
    "reinstated": st.integers(0, 1),
    "checked": st.none() | stamps,
    "checked_in": st.integers(0, 2),
    "condition": st.sampled_from([None, "damaged", "missing", "lost"]),
    "revisions": st.just(())
    | st.fixed_dictionaries({"times": _counts}, optional={"mediaType": _counts.filter(bool)}).map(
        lambda counts: tuple(sorted(counts.items()))
    ),
}
_identity = {"version_id": st.just("version-1"), "logical_id": st.just("logical-1")}
_hex = st.binary(min_size=4, max_size=4).map(bytes.hex)

states_of_one_version = st.builds(
    Entry, **_identity, name=st.just("a"), created=stamps, **_changing
)
entries = st.builds(
    Entry,
    **_identity,
    **_changing,
    name=exact,
    kind=st.sampled_from(["file", "folder", "link"]),
    role=st.sampled_from(["content", "manifest", "log"]),
    version=st.integers(1, 3),
    parent_id=st.none() | st.just("version-0"),
    created=stamps,
    size=numbers,
    digests=st.fixed_dictionaries({"sha256": _hex}, optional={"md5": _hex, "xxh3": _hex}),
    originators=st.sampled_from([(), (("sha256", "a list"), ("sha256", "another"))]),
    message=st.none() | exact,
    moved_from=st.none() | exact,
    target=st.none() | exact,
)
