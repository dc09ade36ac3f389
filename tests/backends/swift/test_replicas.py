"""Three object servers, of which one has bad bytes. Swift chooses among them at random."""

import uuid

import pytest

import sirf_core
from sirf_core.errors import Refused
from tests.boxes import content, entry, found, noise, write
from tests.support import sirf, tree

pytestmark = pytest.mark.slow

FILES = {"small": noise(3000), "beside": noise(900, 1), "large": noise(5 << 20, 2)}
FORMS = ["small", "large", "segmented", "packed"]
TRIES = 40


class Bench:
    def __init__(self, swift, form, folder):
        self.swift, self.container = swift, f"box-{uuid.uuid4().hex[:12]}"
        self.box = f"swift://{self.container}"
        if form == "segmented":
            self.box += "?segment_above=2M&segment_size=2M"
        self.file = "large" if form in ("large", "segmented") else "small"
        self.name, self.form = f"docs/{self.file}", form
        self.source = write(folder / "docs", {n: FILES[n] for n in (self.file, "beside")})
        sirf_core.add(self.box, self.source, pack=form == "packed")

    def objects(self):
        key = entry(self.box, self.name).key
        return self.swift.names(self.container, f".sirf-segments/{key}/") or [key]

    def spoil(self, replica=0):
        key, offset = self.objects()[-1], entry(self.box, self.name).offset or 0
        self.swift.flip_byte(self.container, key, offset + 7, replica)

    def until_met(self, command, replica=0):
        self.spoil(replica)
        for _ in range(TRIES):
            # Swift may set the bad one aside while it serves another, and nothing here heals.
            if len(left := self.swift.replicas(self.container, key := self.objects()[-1])) < 3:
                self.swift.request("PUT", f"{self.container}/{key}", data=left[0].read_bytes())
                self.spoil(replica)
            result = command()
            if entry(self.box, self.name).condition or result.findings:
                return result
        pytest.fail("no read met the bad replica")

    def has_three_good_replicas(self):
        target = entry(self.box, self.name)
        copies = [self.swift.replicas(self.container, key) for key in self.objects()]
        wholes = [b"".join(f.read_bytes() for f in files) for files in zip(*copies, strict=True)]
        found = [whole[target.offset or 0 :][: target.size] for whole in wholes]
        return found == [FILES[self.file]] * 3


@pytest.fixture(params=FORMS)
def bench(request, replicated_swift, set_env, tmp_path):
    set_env(replicated_swift.env)
    return Bench(replicated_swift, request.param, tmp_path)


def test_repair_after_a_verify_that_met_it_leaves_three_good_replicas(bench):
    for replica in (0, 2):
        met = bench.until_met(lambda: sirf_core.verify(bench.box), replica)
        assert met.exit_code == 1
        assert "one replica is bad" in met.findings[0].detail
        assert sirf_core.verify(bench.box).exit_code == 1
        repaired = sirf_core.repair(bench.box)
        assert (repaired.exit_code, len(repaired.repaired)) == (0, 1)
        assert bench.has_three_good_replicas()
        assert sirf_core.verify(bench.box).findings == []


def test_get_succeeds_and_the_damage_stays_known(bench, tmp_path):
    def get():
        result = sirf_core.get(bench.box, to=tmp_path / "out", overwrite=True)
        assert result.exit_code == 0
        assert tree(tmp_path / "out/docs") == tree(bench.source)
        return result

    assert "one replica of each is bad" in bench.until_met(get).notes[0]
    assert sirf_core.verify(bench.box).exit_code == 1
    assert sirf_core.repair(bench.box, [bench.source.parent / "absent"]).exit_code == 0
    assert bench.has_three_good_replicas()


def test_copy_takes_a_good_replica(bench, tmp_path):
    copies = (tmp_path / f"copy-{number}" for number in range(TRIES))

    def copy():
        result = sirf_core.copy(bench.box, there := next(copies))
        assert result.exit_code == 0
        assert content(there, bench.name) == FILES[bench.file]
        return result

    bench.until_met(copy)


def test_nothing_is_written_off_on_one_read(bench):
    bench.spoil()
    for _ in range(12):
        with pytest.raises(Refused, match="nothing is written off"):
            sirf_core.recover(bench.box, bench.name, write_off=True)
    assert sirf_core.gc(bench.box, delete=True, grace="0").leftovers == []
    assert sirf_core.get(bench.box, to=bench.source.parent / "out").exit_code == 0


def test_damage_in_every_replica_is_still_damage(bench, tmp_path):
    sirf_core.copy(bench.box, tmp_path / "copy")
    for replica in range(3):
        bench.spoil(replica)
    result = sirf_core.get(bench.box, to=tmp_path / "out")
    assert found(result) == [(bench.name, "damaged")]
    assert sirf_core.repair(bench.box, tmp_path / "copy").exit_code == 0
    assert bench.has_three_good_replicas()


@pytest.mark.parametrize("bench", ["packed"], indirect=True)
def test_a_pack_that_is_bad_in_every_replica_keeps_its_good_members(bench):
    pack = entry(bench.box, bench.name).key
    for replica, name in enumerate((bench.name, "docs/beside", bench.name)):
        bench.swift.flip_byte(bench.container, pack, entry(bench.box, name).offset, replica)
    assert sirf_core.verify(bench.box).exit_code == 1
    assert len(bench.swift.replicas(bench.container, pack)) == 3
    for _ in range(3):  # by chance, twelve reads in a row may miss the one good replica
        if not sirf_core.repair(bench.box).exit_code:
            break
    assert bench.has_three_good_replicas()
    assert content(bench.box, "docs/beside") == FILES["beside"]


@pytest.mark.parametrize("bench", ["small"], indirect=True)
@pytest.mark.parametrize("own", ["catalog.json", "log/"])
def test_one_bad_replica_of_the_containers_own_account_stops_nothing(bench, own):
    key = bench.swift.names(bench.container, own)[-1]
    bench.swift.flip_byte(bench.container, key, 200)
    for _ in range(10):
        assert content(bench.box, bench.name) == FILES["small"]
        assert sirf_core.recover(bench.box, write_off=True).written_off == 0
    sirf("repair", bench.box)
    sirf("verify", bench.box)
