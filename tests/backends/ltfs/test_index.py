import io
import re
import tracemalloc
from itertools import chain

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_ltfs.format import text
from sirf_ltfs.format.index import MAX_DEPTH, Extent, Folder, Head, Index, Location, Node, Rules
from sirf_ltfs.format.index_reader import read_head, read_index
from sirf_ltfs.format.index_writer import Tree

HEAD = Head(uuid="0" * 8 + "-0000" * 3 + "-" + "0" * 12, generation=1, location=Location("b", 5))


def written(index):
    return b"".join(Tree(index, io.BytesIO(), lambda *_: False).index_xml(index.head))


def index_of(**files):
    root = Folder.new(1, 0)
    for name, node in files.items():
        root.put(name, node)
    return Index(head=HEAD, name="", root=root, highest_uid=9, rules=Rules(5, ("*.xml",)))


def one_file():
    node = Node.new(2, 1_500_000_000)
    node.length, node.extents, node.xattrs = 3, [Extent(0, "b", 7, 0, 3)], {"k": b"v"}
    return written(index_of(f=node))


def in_pieces(data, size=7):
    return (data[at : at + size] for at in range(0, len(data), size))


_CHARACTERS = st.characters(codec="utf-8", exclude_characters="\0\x1f\ufffe\uffff")
TEXTS = st.text(_CHARACTERS | st.sampled_from("%:& <>\r\n\t\x01/"), min_size=1, max_size=9)
NAMES = TEXTS.map(lambda name: text.stored_name(name.replace("/", "_"))).filter(
    lambda name: name not in (".", "..")
)


@given(
    name=NAMES,
    target=st.none() | TEXTS,
    xattrs=st.dictionaries(NAMES, st.binary(max_size=9) | TEXTS.map(str.encode), max_size=3),
    time=st.integers(-(6 * 10**19), 25 * 10**19),
)
def test_what_is_written_is_read(name, target, xattrs, time):
    node = Node.new(2, time)
    node.target, node.xattrs = target, xattrs
    ((path, back),) = read_index(in_pieces(written(index_of(**{name: node})))).root.walk()
    assert (path, back.target, back.xattrs, back.modified) == (name, target, xattrs, time)


@pytest.mark.parametrize(
    "inside",
    [
        "ltfsindex",
        "directory",
        "contents",
        "file",
        "extentinfo",
        "extent",
        "extendedattributes",
        "xattr",
        "dataplacementpolicy",
        "indexpartitioncriteria",
    ],
)
def test_unknown_elements_survive_a_rewrite(inside):
    unknown = '<vendor a="é"><file><name>x</name></file><directory/>&amp;</vendor>'.encode()
    end = f"</{inside}>".encode()
    index = read_index(in_pieces(one_file().replace(end, unknown + end)))
    assert [path for path, _ in index.root.walk()] == ["f"]
    assert re.search(re.escape(unknown) + rb"\s*" + end, written(index))


def many_files():
    nodes = {f"f {number}": Node.new(number + 2, number * 10**17) for number in range(80)}
    for number, node in enumerate(nodes.values()):
        node.readonly, node.length = number % 2 == 0, number
        node.changed, node.modified, node.accessed, node.backed_up = range(number, number + 4)
        node.extents = [Extent(0, "b", 7, 2 * number, number)] * (number % 3 > 0)
        node.xattrs = (
            {"k": b" v ", "l": "é".encode() if number % 7 == 0 else b"e"} if number % 5 else {}
        )
    return nodes


def test_the_short_cut_reads_what_the_parser_reads():
    nodes = many_files()
    xml = written(index_of(**nodes))
    for spelling in (xml, xml.replace(b"<file><name>", b"<file> <name>")):
        index = read_index(in_pieces(spelling, 5000))
        assert repr(dict(index.root.items())) == repr(nodes)
        assert (index.highest_uid, index.size) == (81, len(spelling))


@pytest.mark.parametrize(("before", "after"), [(b"<!--", b"-->"), (b"<other>", b"</other>")])
def test_the_short_cut_takes_only_entries(before, after):
    xml = written(index_of(**many_files()))
    xml = xml.replace(b"<file><name>f 10<", before + b"\n<file><name>f 10<")
    index = read_index([xml.replace(b"<file><name>f 20<", after + b"\n<file><name>f 20<")])
    assert [*index.root.children] == [f"f {n}" for n in [*range(10), *range(20, 80)]]
    assert (b"f 15" in written(index)) == (before == b"<other>")


def test_tags_may_come_in_any_order():
    xml = one_file().decode()
    start, tree = xml.index("<creator>"), xml.index("<directory>")
    body = xml[tree:].replace("</ltfsindex>\n", "")
    body = body.replace("<name></name>", "").replace("</directory>", "<name>v</name></directory>")
    shuffled = f"{xml[:start]}<!-- note -->{body}{xml[start:tree]}</ltfsindex>".encode()
    assert read_head(in_pieces(shuffled)).location == HEAD.location
    index = read_index(in_pieces(shuffled))
    assert (index.name, index.root.get("f").length) == ("v", 3)


def test_format_1_has_no_uids_or_offsets():
    xml = one_file().replace(b'"2.4.0"', b'"1.0"')
    xml = re.sub(rb"<(fileuid|highestfileuid|fileoffset|backuptime)>[^<]*</\1>", b"", xml)
    xml = re.sub(rb"<extent>.*</extent>", lambda found: found[0] * 2, xml)
    index = read_index([xml])
    node = index.root.get("f")
    assert (index.root.uid, node.uid, [extent.offset for extent in node.extents]) == (1, 2, [0, 3])


def test_a_short_fraction_is_a_decimal_fraction():
    assert text.parse_time("1970-01-01T00:00:01.500000Z") == 1_500_000_000


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (b"<ltfsindex", b'<!DOCTYPE x [<!ENTITY e "e">]><ltfsindex', "DOCTYPE"),
        (b"2.4.0", b"3.0.0", "version '3.0.0'"),
        (b"<length>3</length>", b"", "<length> is missing"),
        (b"<length>3</length>", b"<length>3</length>" * 2, "twice"),
        (b"<length>3", b"<length>-3", "not a usable number"),
        (b"<value>v", b'<value type="base64">v', "base64"),
        (b"</ltfsindex>", b"", "not well-formed"),
        (b"<contents>", b"<contents>" + b"<directory><contents>" * (MAX_DEPTH + 1), "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(old, new, reason):
    with pytest.raises(ValueError, match=reason):
        read_index(in_pieces(one_file().replace(old, new), 500))


def test_memory_for_each_file_is_small():
    before, entry, after = re.split(rb"(<file>.*</file>\n)", one_file())
    files = (entry.replace(b">f<", b">%036d<" % number) for number in range(3000))
    tracemalloc.start()
    try:
        index = read_index(chain([before], files, [after]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(index.root.children) == 3000
    assert peak < 3000 * 300
