import random

import pytest

from sirf_core import spill

WORDS = [*map(str, range(300)), "", "\udce9", "\ud800", "é", "a\0b"]


@pytest.fixture(autouse=True, params=[3, 1000])
def threshold(request, monkeypatch):
    monkeypatch.setattr(spill, "IN_MEMORY", request.param)


@pytest.mark.parametrize("colliding", [False, True])
def test_keys_behave_as_an_ordered_set(colliding, monkeypatch):
    if colliding:
        monkeypatch.setattr(spill, "hash", len, raising=False)
    chance, keys, model = random.Random(1), spill.Keys(), {}
    for _ in range(2000):
        word = chance.choice(WORDS)
        assert (word in keys) == model.get(word, False)
        if chance.random() < 0.7:
            model[word] = True
            assert keys.at(keys.enter(word)) == word
            assert keys.number(word) == list(model).index(word)
        elif word in model:
            model[word] = False
            keys.discard(word)
        assert len(keys) == sum(model.values())
    assert list(keys) == [word for word, present in model.items() if present]
    assert {"1", "2", "absent"} - keys == {"1", "2", "absent"} - set(keys)


def test_marks_behave_as_a_mapping():
    chance, keys, model = random.Random(2), spill.Keys(WORDS), {}
    marks = spill.Marks(keys)
    for _ in range(1000):
        word = chance.choice(WORDS)
        if chance.random() < 0.7:
            marks[word] = model[word] = chance.choice([None, "read", (1, 2)])
        else:
            assert marks.pop(word, "none") == model.pop(word, "none")
    assert (dict(marks), len(marks), marks.distinct()) == (model, len(model), set(model.values()))
    with pytest.raises(KeyError):
        marks["absent"] = None
    assert "absent" not in keys


@pytest.mark.parametrize("length", [0, 3, 4, 5, 900])
def test_rows_come_out_sorted(length):
    chance = random.Random(length)
    rows = [((chance.randrange(3),), chance.choice(WORDS), n) for n in range(length)]
    assert list(spill.ordered(rows)) == sorted(rows)
