import uuid
from itertools import islice

import pytest

from sirf_core.errors import Refused
from sirf_core.model import times
from sirf_core.model.identifiers import identifiers


@pytest.mark.parametrize(
    "text",
    ["2015-01-20T16:11Z", "20150120161100", "2015-01-20T16:11:00Z", "2015-01-20T17:11+01:00"],
)
def test_catalog_dates(text):
    assert times.read_date(text) == "2015-01-20T16:11:00Z"


@pytest.mark.parametrize(
    "text", ["2190-03-04", "2190/03/04", "21900304", "4 March 2190", "Mar 4, 2190"]
)
def test_a_retention_runs_through_its_last_day(text):
    assert times.retention_end(text) == "2190-03-04T23:59:59Z"


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("03/04/2190", "ambiguous"),
        ("3.4.90", "ambiguous"),
        ("03-04-2190", "ambiguous"),
        ("2190-03-04T12:00", "time zone"),
        ("6m", "ambiguous"),
        ("2190", "not a whole date"),
        ("2190-02-30", "not a whole date"),
        ("2001-01-01", "in the past"),
    ],
)
def test_doubtful_dates_are_refused_with_the_reason(text, reason):
    with pytest.raises(Refused, match=reason):
        times.retention_end(text)


@pytest.mark.parametrize(
    ("period", "end"),
    [
        ("10 years", "2034-03-01T00:00:00Z"),
        ("6mo", "2024-08-29T00:00:00Z"),
        ("2w", "2024-03-14T00:00:00Z"),
        ("99999y", "forever"),
        ("default", None),
    ],
)
def test_periods_follow_the_calendar(period, end):
    assert times.after_period("2024-02-29T00:00:00Z", period) == end


def test_identifiers_are_rising_uuids():
    made = list(islice(identifiers(), 300))
    assert made == sorted(set(made))
    assert {(uuid.UUID(m).version, str(uuid.UUID(m)) == m) for m in made} == {(7, True)}
