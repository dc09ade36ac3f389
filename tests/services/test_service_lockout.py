"""The count of failed logins."""

from sirf_service import lockout
from sirf_service.lockout import Lockout, origin


def test_a_lockout_is_for_one_name_at_one_origin_and_ends():
    now = [0.0]
    counts = Lockout(3, 60, lambda: now[0])
    for expected in (0, 0, 60):
        counts.failed("here", "anna")
        assert counts.wait("here", "anna") == expected
    assert counts.wait("there", "anna") == counts.wait("here", "bo") == 0
    now[0] = 59
    assert counts.wait("here", "anna") == 1
    now[0] = 61
    assert counts.wait("here", "anna") == 0
    counts.failed("here", "anna")
    assert counts.wait("here", "anna") == 0


def test_trying_many_names_locks_the_origin_out():
    counts = Lockout(3, 60)
    for number in range(30):
        assert not counts.wait("here", "anna")
        counts.failed("here", f"name{number}")
    assert counts.wait("here", "anna") and not counts.wait("there", "anna")


def test_the_oldest_counts_make_way(monkeypatch):
    monkeypatch.setattr(lockout, "_MOST_COUNTS", 20)
    counts = Lockout(1, 60)
    for number in range(100):
        counts.failed(str(number), "anna")
    assert [n for n in range(100) if counts.wait(str(n), "anna")] == [*range(90, 100)]


def test_an_ipv6_network_is_one_origin():
    assert origin("2001:db8::1") == origin("2001:db8::2:3") != origin("2001:db8:0:1::1")
    assert origin("::ffff:192.0.2.1") == origin("192.0.2.1") != origin("::ffff:192.0.2.2")
