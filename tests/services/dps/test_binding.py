"""A work folder serves one container, and moves to a copy only on purpose."""

import os
import shutil
from pathlib import Path

import pytest

import sirf_core
from sirf_core.errors import Conflict, NotFound
from sirf_dps import holdings
from sirf_dps.binding import BoundVault, Move
from tests.services.dps.sips import contents


def start(desk, location=None, *move):
    desk.vault.close()
    desk.vault = BoundVault(str(location or desk.location), desk.homes, Move(*move))
    desk.restart()


def test_no_container_is_made_or_taken_in_place_of_one_that_is_away(desk):
    desk.vault.close()
    os.rename(desk.location, away := f"{desk.location}.away")
    os.mkdir(desk.location)
    with pytest.raises(NotFound, match="is its disk mounted"):
        start(desk)
    assert not os.listdir(desk.location)
    other = sirf_core.init(f"{desk.location}.other")
    with pytest.raises(Conflict, match="another collection"):
        start(desk, other.location, other.id)
    start(desk, away)


def test_moving_to_a_copy(desk, signer):
    desk.send(contents(signer, objid="removed"))
    sirf_core.rm(desk.location, desk.aips()[0].record, "withdrawn")
    sirf_core.copy(desk.location, copy := f"{desk.location}.copy")
    desk.send(contents(signer))
    copy_id = sirf_core.info(copy).id
    with pytest.raises(Conflict, match=f"--adopt {copy_id}$"):
        start(desk, copy)
    with pytest.raises(Conflict, match=r"lacks 1 accepted AIP, such as .*/package-1/1_"):
        start(desk, copy, copy_id)
    sirf_core.copy(desk.location, copy)
    start(desk, copy, copy_id)
    start(desk, copy)
    desk.send(contents(signer))
    assert [aip.number for aip in desk.aips()] == [1, 2]
    with pytest.raises(Conflict, match="is a copy"):
        start(desk, desk.location, copy_id)


def test_an_older_state_of_the_container_is_taken_only_with_its_loss(desk, signer):
    backup = shutil.copytree(desk.location, f"{desk.location}.backup")
    desk.send(contents(signer))
    (aip,), own = desk.aips(), sirf_core.info(backup).id
    for move in ((), (own, 2), (None, 1)):
        with pytest.raises(Conflict, match=f"--adopt {own} --lost-aips 1"):
            start(desk, backup, *move)
    start(desk, backup, own, 1)
    assert (desk.homes.work / "container/lost").read_text() == f"{aip.record}\n"
    start(desk, backup)


@pytest.mark.parametrize("opens_again", [False, True])
@pytest.mark.parametrize("other", ["nothing", "new", "copy", "backup"])
def test_a_sip_waits_while_the_container_is_swapped(desk, signer, other, opens_again):
    box = Path(desk.location)
    spare, away = box.with_name("spare"), box.with_name("away")
    if other == "backup":
        shutil.copytree(box, spare)
    desk.send(contents(signer))
    if other == "copy":
        sirf_core.copy(box, spare)
    elif other == "new":
        sirf_core.init(spare)
    spare.mkdir(exist_ok=True)
    if opens_again:
        desk.box._turns.refusal = "a write failed"
    box.rename(away)
    spare.rename(box)
    desk.offer(contents(signer))
    assert (len(desk.waiting()), len(desk.reports())) == (1, 1)
    box.rename(spare)
    away.rename(box)
    desk.restart()
    desk.queue.work()
    assert [aip.number for aip in holdings.listing(desk.box)] == [1, 2]


@pytest.mark.parametrize("other", [os.mkdir, sirf_core.init])
def test_a_swap_in_the_middle_of_storing_accepts_nothing(desk, signer, other):
    box, add_record = Path(desk.location), holdings.add_record
    other(spare := box.with_name("spare"))

    def swapping(*arguments):
        box.rename(box.with_name("away"))
        spare.rename(box)
        return add_record(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holdings, "add_record", swapping)
        desk.offer(members := contents(signer))
    assert (len(desk.waiting()), desk.reports()) == (1, [])
    box.rename(spare)
    box.with_name("away").rename(box)
    desk.restart()
    desk.queue.work()
    assert [desk.stored(aip) for aip in desk.aips()] == [members]
    assert len(desk.reports()) == 1
