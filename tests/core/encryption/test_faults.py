"""The fault points with encryption on. Whatever a crash leaves, an audit finds no new damage."""

import shutil

import pytest

import sirf_core
from sirf_core.errors import NoKey, NotFound
from tests.core.container import test_faults as faults
from tests.encrypting import audit, without_key
from tests.sharing import has_its_turn

KINDS = ("folder", "careless", "tape")
# One flipped bit costs an encrypted pack all its small files, and that add brings only one.
COMMANDS = [name for name in faults.COMMANDS if name != "mend packed"]
CASES = [
    (name, kind)
    for number, name in enumerate(COMMANDS)
    for shift, kind in enumerate(KINDS)
    if has_its_turn(number + shift) and (kind == "tape" or name != "span")
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), CASES)
def test_a_command_stopped_anywhere(
    name, kind, all_encrypted, in_memory, record_property, monkeypatch
):
    real, at_first = faults.state, []

    def state(location):
        seen, hurt = real(location), set()
        if seen:
            with monkeypatch.context() as patch:
                patch.setenv("SIRF_HOME", str(in_memory / "other home"))
                shutil.rmtree(in_memory / "other home", ignore_errors=True)
                hurt = {finding.name for finding in audit(location).findings if finding.condition}
        at_first.append(hurt)
        # A server that overwrites in place may tear a file of sums.
        assert hurt <= at_first[0] or (
            kind == "careless" and all("sums/" in k for k in hurt - at_first[0])
        )
        return seen

    monkeypatch.setattr(faults, "state", state)
    faults.test_a_command_stopped_anywhere_leaves_the_old_or_new_state(
        name, kind, in_memory, record_property, monkeypatch
    )
    box = f"ltfs-image:{in_memory}/box" if kind == "tape" else in_memory / "box"
    with without_key(), pytest.raises((NoKey, NotFound), match="encrypted"):
        sirf_core.info(box)
