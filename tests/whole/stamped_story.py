"""A story in which copies are also stamped and renewed."""

import io
from contextlib import suppress

import sirf_core
from sirf_core.errors import CatalogError, Damaged, NotFound
from tests.whole.story import WEIGHTS, Story


class StampedStory(Story):
    weights = WEIGHTS | {"stamp": 30, "renew": 25, "spoil_stamp": 8}
    tsa = None

    def step(self, name, copy, **options):
        had = copy.stored.keys() & self.stamps(copy)
        super().step(name, copy, **options)
        if name not in ("spoil_stamp", "lose"):
            assert had <= copy.stored.keys(), "a stamp was erased"
            if entry := self.pick(copy, self.world.is_true):
                self.check_record(copy, entry)

    def stamps(self, copy):
        with self.world.unnoticed(), suppress(CatalogError):
            own = sirf_core.ls(copy.box, own=True)
            return [e.key for e in own if e.role == "evidence" and not e.condition]
        return []

    def check_record(self, copy, entry):
        """Say whether a version has a record. One that is given out must hold."""
        with self.world.unnoticed():
            try:
                sirf_core.export_evidence(copy.box, entry.version_id, to=(out := io.BytesIO()))
            except (NotFound, Damaged):
                return False
        data = self.world.versions[entry.version_id].data
        verdict = sirf_core.check_evidence(out.getvalue(), [data], trust=self.tsa.ca)
        assert verdict.verdict == "valid", verdict.why
        return True

    def stamp(self, copy):
        found = []
        with self.world.unnoticed(), suppress(CatalogError):
            found = sirf_core.verify(copy.box, record=False).findings
        is_sound = not any(finding.name.startswith("evidence-") for finding in found)
        if self.do(copy, sirf_core.stamp, tsa=self.tsa.url) and is_sound:
            self.world.look(copy)
            for entry in filter(self.world.is_true, copy.entries.values()):
                assert self.check_record(copy, entry), "a version was left without evidence"

    def renew(self, copy):
        digest = self.chance.choice([None, "sha512", "sha384"])
        self.note_reports(copy, self.do(copy, sirf_core.renew, tsa=self.tsa.url, digest=digest))

    def spoil_stamp(self, copy):
        if keys := [key for key in self.stamps(copy) if key in copy.stored]:
            key = self.chance.choice(keys)
            return self.spoil(copy, key, self.chance.choice([None, self.flipped(copy.stored[key])]))
        return None
