from hypothesis import given

from sirf_core.model.merging import learn, merge
from tests.core.entries import states_of_one_version as states


@given(states, states, states)
def test_merging_does_not_depend_on_order(a, b, c):
    assert merge(a, a) == a
    assert merge(a, b) == merge(b, a)
    assert merge(merge(a, b), c) == merge(a, merge(b, c))


@given(states, states)
def test_merging_never_weakens_protection_or_undoes_a_removal(a, b):
    merged = merge(a, b)
    assert (merged.retain_until or "") >= (a.retain_until or "")
    latest = max(a.reinstated, b.reinstated)
    assert bool(merged.removed) == any(e.removed and e.reinstated == latest for e in (a, b))
    released = {(hold.id, hold.placed) for hold in b.holds if hold.released}
    for hold in a.holds:
        if not hold.released and (hold.id, hold.placed) not in released:
            assert hold.id in merged.active_holds


@given(states, states)
def test_what_a_copy_learns_loses_no_key_and_survives_its_own_log(mine, theirs):
    learnt = learn(mine, theirs)
    keys = {(item.organization, item.key) for item in learnt.extensions}
    assert keys == {(item.organization, item.key) for item in mine.extensions + theirs.extensions}
    assert (learnt.key, learnt.condition, learnt.removed) == (
        mine.key,
        mine.condition,
        mine.removed,
    )
    assert merge(mine, learnt) == learnt == learn(learnt, theirs)
