"""Lucene queries against the index."""

import random
import sqlite3
from contextlib import closing

import pytest

from sirf_dps.access.indexer import document
from sirf_dps.access.search import finding, lucene, spelling
from sirf_dps.access.search.clauses import AllOf, Field, Not, Similar
from sirf_dps.access.search.index import Index, IndexLost
from sirf_dps.access.search.lookup import Lookup
from sirf_dps.access.search.lucene import BadQuery, parse
from sirf_dps.access.search.tables import Package, Type
from sirf_dps.access.search.text import fold

OURS, THEIRS = "urn:uuid:ours", "urn:uuid:theirs"
DESCRIBED = {
    "hamlet": """<dc:title>Hamlet, Prince of Denmark</dc:title><dc:author>Shakespeare</dc:author>
        <dc:date>1603</dc:date><formatName>image/tiff</formatName><urn>urn:uuid:12-ab</urn>""",
    "lear": """<dc:title>King Lear</dc:title><dc:title>Prince</dc:title><dc:date>1608</dc:date>
        <work author="Shakespeare" subject="Old age"/><formatName>image/png</formatName>""",
    "veljesta": """<dc:title>Seitsemän veljestä</dc:title><dc:author>Kivi</dc:author>
        <dc:date>1870-02-02T10:00:00</dc:date><mods><subject>Brothers</subject></mods>
        <p>a <b>bold</b> claim</p><pkg_type>DIP</pkg_type><pkg type="DIP"/>""",
    "odd": """<dc:title>x" OR 1=1; DROP TABLE words -- NEAR(a b)</dc:title>
        <name>what?*[1].txt</name><mark>!!!</mark><level>-5</level>""",
}


def described(name, body, contract=OURS, type=Type.AIP):
    mets = f"""<m:mets xmlns:m="http://www.loc.gov/METS/" xmlns:dc="urn:dc" OBJID="id-{name}">
        <m:dmdSec><m:mdWrap MDTYPE="DC"><m:xmlData>{body}</m:xmlData></m:mdWrap></m:dmdSec>
        </m:mets>"""
    return document(Package(name, contract, type, "2026"), mets.encode())


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with closing(Index(tmp_path_factory.mktemp("index") / "index")) as index:
        index.add([described("foreign", DESCRIBED["hamlet"] + "<secret>plan</secret>", THEIRS)])
        index.add(described(*each) for each in DESCRIBED.items())
        index.add([described("dip", "<dc:title>King Lear</dc:title>", type=Type.DIP)])
        yield index


@pytest.fixture
def index(tmp_path):
    with closing(Index(tmp_path / "index")) as index:
        yield index


def found(index, query, skip=0, limit=1000, contract=OURS):
    return [hit.package.id for hit in index.search(contract, parse(query), skip, limit, 60).hits]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", "hamlet lear veljesta odd dip"),
        ("*:*", "hamlet lear veljesta odd dip"),
        ("mets_OBJID:id-lear", "lear"),
        ("objid:id-lear", ""),
        ("BJID:id-lear", ""),
        ("subject:brothers OR subject:age", "lear veljesta"),
        ("mets_dmdSec_mdWrap_xmlData_mods_subject:BROTHERS", "veljesta"),
        ("mets_dmdSec_mdWrap_xmlData_subject:brothers", ""),
        ("formatName:image/tiff", "hamlet"),
        ("MDTYPE:DC AND pkg_type:DIP", "dip"),
        ("pkg_type:aip", "hamlet lear veljesta odd"),
        ("type:AIP", ""),
        ("author:shak* AND title:hamle*", "hamlet"),
        ("kivi", "veljesta"),
        ("title:SEITSEMA\u0308N", "veljesta"),
        ("title:seitseman", ""),
        ('p:"a bold claim"', "veljesta"),
        ("urn:urn:uuid:12-ab", "hamlet"),
        (r"urn:urn\:uuid\:12*", "hamlet"),
        ("title:hamlet title:lear", "hamlet lear dip"),
        ("title:(king AND prince)", "lear"),
        ("title:prince && !title:king", "hamlet"),
        ("author:kivi || date:1603", "hamlet veljesta"),
        ("title:prince NOT title:king", "hamlet"),
        ("NOT author:*", "odd dip"),
        ("title:hamlet OR NOT author:*", "hamlet odd dip"),
        ("title:hamlet OR title:lear -title:prince", "dip"),
        ("+title:prince title:veljestä", "hamlet lear"),
        ("pkg_type:AIP AND title:lear +title:prince", "lear"),
        ("author:kivi OR title:king AND date:1608", "lear veljesta"),
        ("(author:kivi OR title:king) AND date:1608", "lear"),
        ("title:l?ar", "lear dip"),
        ("title:*mark", "hamlet"),
        ("formatName:image/*", "hamlet lear"),
        ("author:shakspear~", "hamlet lear"),
        ("author:shakspear~1", ""),
        ("author:shakspear~0.9", ""),
        ("date:1605~1", "hamlet lear"),
        ("formatName:image/tif~1", "hamlet"),
        ('title:"prince of denmark"', "hamlet"),
        ('title:"lear prince"', ""),
        ('title:"lear prince"~9', ""),
        ('title:"hamlet denmark"~1', ""),
        ('title:"hamlet denmark"~2', "hamlet"),
        ('title:"lear king"~1', ""),
        ('title:"lear king"~2', "lear dip"),
        ('title:"king king"~5', ""),
        ("date:[1603 TO 1608]", "hamlet lear"),
        ("date:{1603 TO 1608]", "lear"),
        ("date:{1603 TO 1608}", ""),
        ("date:[1870-02-02T09:00:00 TO *]", "veljesta"),
        ("date:[1870-02-02T09:00:00+02:00 TO *]", "veljesta"),
        ("date:{1700 TO 1870-02-02T11:00:00.5-05:00}", "veljesta"),
        ("(date:>=1870-02-02T09:00:00+02:00) OR date:1603", "hamlet veljesta"),
        (r'urn:[urn:uuid\:12 TO "urn:uuid:13"]', "hamlet"),
        ("title:*ä", "veljesta"),
        ("title:h*prince\\ of\\ denmark", "hamlet"),
        ("date:<1608", "hamlet"),
        ("date:>=1608", "lear veljesta"),
        ("level:[-5 TO -5]", "odd"),
        ('title:["king lear" TO "king lear"]', "lear dip"),
        ("title:hamlet OR title:lear^4", "lear dip hamlet"),
        ("title:hamlet^0.2 OR title:lear", "lear dip hamlet"),
        ("title:prince^2 OR title:lear^3 OR author:kivi^9", "veljesta lear dip hamlet"),
        ("+title:prince date:1608^2", "lear hamlet"),
        (r'title:"x\" OR 1=1; DROP TABLE words -- NEAR(a b)"', "odd"),
        (r"name:what\?\*\[1\].*", "odd"),
        (r"name:wha\?*", ""),
        ('mark:"!!!"', "odd"),
        (r"title'\ OR\ 1=1:lear", ""),
        ("%:lear", ""),
        ("secret:plan", ""),
        ("plan OR NOT pkg_type:*", ""),
    ],
)
def test_queries(library, query, expected):
    assert found(library, query) == expected.split()


def test_a_leading_wildcard_reads_only_the_terms_that_end_so(index):
    words = " ".join(f"word{number}" for number in range(2000))
    index.add([described("many", f"<dc:title>hamlet {words}</dc:title>")])
    steps = []
    with index._reading() as db:
        db.set_progress_handler(lambda: steps.append(1), 100)
        assert len(list(Lookup(db, OURS).phrases(parse("title:*let").clause))) == 1
    assert len(steps) < 10


def test_a_contract_sees_only_its_own(library):
    assert found(library, "", contract=THEIRS) == ["foreign"]
    assert found(library, "NOT title:lear", contract="urn:uuid:new") == []


def test_a_match_is_given_as_it_was_written(library):
    (hit,) = library.search(OURS, parse("title:PRINCE AND author:sh* -date:1603"), 0, 9, 60).hits
    assert hit.match == {
        "mets_dmdSec_mdWrap_xmlData_title": ["Prince"],
        "mets_dmdSec_mdWrap_xmlData_work_author": ["Shakespeare"],
    }


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("title:(a", "unmatched parenthesis"),
        ('title:"a', "Illegal character"),
        ("a AND", "unexpected end"),
        ("(" * 11 + "a" + ")" * 11, "nested more than 10"),
        ("(" * 2000 + "a" + ")" * 2000, "nested more than 10"),
        ("-" * 4000 + "a", "nested more than 10"),
        ("a" + "^2" * 2000, "nested more than 10"),
        ("a " * 2000, "more than 128 terms"),
        ("a OR b AND c -d " * 250, "more than 128 terms"),
        ("a" * 4097, "longer than 4096"),
        ("a^2 " * 7, "more than 6 boosts"),
        ("a~3", "up to 2 edits"),
        ("a~1.2.3", "number after"),
        ('"a b"~0.5', "number after"),
        ('"a b"~1001', "at most 1000 apart"),
        ("title:/(a+)+b/", "Regular expressions"),
        ("a:b:(c)", "double quotes"),
        ("a\0*", "NUL"),
    ],
    ids=lambda text: text[:20],
)
def test_a_query_is_refused_before_any_index_is_read(query, cause):
    with pytest.raises(BadQuery, match=cause):
        parse(query)


def test_the_deepest_query_that_is_allowed_can_be_run(library):
    query = "title:(hamlet OR lear)"
    for _ in range(lucene.DEEPEST - 1):
        query = f"-title:a title:b OR author:* AND NOT title:c AND ({query}) OR title:d"
    assert found(library, query)[:1] == ["hamlet"]
    with pytest.raises(BadQuery, match="nested"):
        parse(f"({query})")


def test_a_search_whose_time_is_up_is_refused(library):
    with pytest.raises(BadQuery, match="would take more than"):
        library.search(OURS, parse("*a*"), 0, 20, -1)


def test_similar_terms_are_those_that_levenshtein_counts():
    def distance(a, b):
        row = list(range(len(b) + 1))
        for i, x in enumerate(a, 1):
            above, row = row, [i]
            for j, y in enumerate(b):
                row.append(min(above[j] + (x != y), above[j + 1] + 1, row[j] + 1))
        return row[-1]

    dice = random.Random(1)
    for _ in range(2000):
        a, b = ("".join(dice.choices("abc", k=dice.randint(1, 6))) for _ in "ab")
        for edits in range(3):
            assert Similar(a, edits).is_near(b) == (distance(a, b) <= edits), (a, b)


def test_a_word_is_filed_where_each_of_its_misspellings_looks():
    dice = random.Random(2)
    for _ in range(1000):
        term = word = "".join(dice.choices("abcdefghijklmnö", k=dice.randint(1, 30)))
        edits = dice.randint(0, 2)
        for _ in range(edits):
            at = dice.randint(0, len(word))
            word = word[:at] + dice.choice(["", "x", "7"]) + word[at + dice.randint(0, 1) :]
        assert spelling.can_seek(term)
        assert spelling.keys_near(term, edits) & set(spelling.keys_of(word)), (term, word)


@pytest.mark.parametrize(("widest", "few"), [(32, 100), (2, 3)])
def test_the_index_finds_what_reading_every_value_finds(index, monkeypatch, widest, few):
    monkeypatch.setattr(finding, "_WIDEST", widest)
    monkeypatch.setattr(finding, "_FEW", few)
    dice = random.Random(widest)

    def word():
        return "".join(dice.choices("abä", k=dice.randint(1, 4)))

    def value():
        return " ".join(word() for _ in range(dice.randint(1, 4)))

    def query(depth):
        if depth and dice.random() < 0.7:
            form = dice.choice(["{} AND {}", "{} OR {}", "{} -{}", "{} OR NOT {}", "{}^2 {}"])
            return f"({form.format(query(depth - 1), query(depth - 1))})"
        forms = ["{}", "{}*", "*{}?", "{}~1", "{}~2", '"{} {}"', '"{} {}"~2', "[{} TO {}}}"]
        return dice.choice(["k:", "x_k:", "j:", ""]) + dice.choice(forms).format(word(), word())

    def holds(clause, fields):
        if isinstance(clause, Field):
            paths = [path for path in fields if path.endswith(clause.key or "")]
            return any(clause.test.accepts(fold(v)) for path in paths for v in fields[path])
        if isinstance(clause, Not):
            return not holds(clause.clause, fields)
        combine = all if isinstance(clause, AllOf) else any
        return combine(holds(each, fields) for each in clause.clauses)

    packages = {
        str(n): {path: [value(), value()] for path in dice.sample(["x_k", "y_k", "j"], 2)}
        for n in range(30)
    }
    index.add((Package(name, OURS, Type.AIP, ""), fields) for name, fields in packages.items())
    for name in ("3", "17"):
        index.remove(name)
        del packages[name]
    sizes = set()
    for text in (query(2) for _ in range(120)):
        expected = [name for name, fields in packages.items() if holds(parse(text).clause, fields)]
        paged = [name for skip in (0, 15) for name in found(index, text, skip, 15)]
        assert sorted(paged) == sorted(expected), text
        sizes.add(len(expected))
    assert len(sizes) > 15


def test_adding_is_all_or_nothing_and_may_be_redone(index):
    def cut_off():
        yield described("a", "<t>one</t>")
        raise OSError

    with pytest.raises(OSError):
        index.add(cut_off())
    assert found(index, "") == []
    index.add([described("a", "<t>one</t>")] * 2)
    assert found(index, "t:one") == ["a"]


def test_a_file_that_is_of_no_use_is_made_anew(tmp_path):
    path = tmp_path / "index"
    with closing(Index(path)) as index:
        index.add([described("a", "")])
    with closing(Index(path)) as index:
        assert found(index, "") == ["a"]
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    with closing(Index(path)) as index:
        assert found(index, "") == []
    path.write_bytes(b"no database" * 999)
    with closing(Index(path)) as index:
        assert found(index, "") == [] and not path.stat().st_mode & 0o077
        path.unlink()
        with pytest.raises(IndexLost):
            found(index, "")
