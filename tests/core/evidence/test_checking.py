"""Soundness: what a record covers, and what the command says of it."""

import json
import random
import tracemalloc
from datetime import timedelta

import pytest

from sirf_core.errors import NotFound, Refused
from sirf_core.evidence import der
from sirf_core.evidence.records import ArchiveTimeStamp, encode_chains, encode_record
from sirf_core.operations.check_evidence import LARGEST_RECORD, check_evidence
from tests.core.evidence.made_up import (
    Ca,
    Signer,
    begun,
    digest_of,
    left_open,
    rehashed,
    renewed,
    year,
)
from tests.support import shared, sirf, sirf_json

DATA = b"deed"
CA = Ca()
SIGNER = Signer(CA)
NEW = begun(DATA, SIGNER.at(2020))
BOTH = rehashed(renewed(NEW, SIGNER.at(2021)), DATA, SIGNER.at(2022))


def fault(chains, data=(DATA,)):
    """Return why a record is invalid, or None if it is sound."""
    result = check_evidence(chains if isinstance(chains, bytes) else encode_record(chains), data)
    if result.verdict == "undecided":
        return None
    assert (result.exit_code, result.existed_at, result.proven_at) == (1, None, None)
    return result.why


def bare(digest, lists=(), algorithm="sha256", time=2021):
    return ArchiveTimeStamp(algorithm, list(lists), SIGNER.token(digest, year(time), algorithm))


def test_records_of_other_programs_get_their_verdicts():
    folder = shared("data/etsi/evidence")
    cases = json.loads((folder / "verdicts.json").read_text())
    assert len(cases) == 33
    for case in cases:
        record, data = folder / case["record"], [folder / name for name in case["data"]]
        result = check_evidence(record, data)
        if case["verdict"] == "valid":
            chains = [f"{chain.digest}x{len(chain.time_stamps)}" for chain in result.chains]
            assert (result.exit_code, result.syntax, chains) == (3, case["syntax"], case["chains"])
            assert bool(result.notes) == ("XML data canonicalized" in case["traits"]), case
            assert check_evidence(record, [*data, b"more"]).verdict == "invalid", case
        else:
            where = case["why"].partition(":")[0].replace(" stamp", ", time-stamp")
            assert result.exit_code == 1 and result.why.startswith(where), case


def test_every_file_must_be_covered_by_every_chain():
    assert fault(BOTH) is None
    assert fault(BOTH, [DATA, b"x"]) == "chain 1, time-stamp 1: it does not cover data object 2"
    # This is in the first list of the first chain, as the sibling.
    assert fault(BOTH, [b"\0"]) == "chain 2, time-stamp 1: it does not cover data object 1"


def test_a_renewal_must_cover_what_came_before():
    other = begun(DATA, SIGNER.at(2010))
    assert "does not cover the time-stamp before it" in fault([[other[0][0], BOTH[0][1]]])
    assert fault([other[0], BOTH[1]]).startswith("chain 2, time-stamp 1: it does not cover")
    assert fault([NEW[0], BOTH[1]]).startswith("chain 2, time-stamp 1: it does not cover")


def test_a_chain_keeps_to_one_algorithm():
    later = bare(digest_of(NEW[0][0].token, "sha512"), algorithm="sha512")
    assert "uses sha512 in a sha256 chain" in fault([[NEW[0][0], later]])


def test_time_does_not_run_backwards():
    assert "time is earlier" in fault(renewed(NEW, SIGNER.at(2019)))
    assert "time is earlier" in fault(rehashed(NEW, DATA, SIGNER.at(2019)))
    precise = begun(DATA, SIGNER.at(year(2020) + timedelta(seconds=0.5)))
    assert fault(renewed(precise, SIGNER.at(2020))) is None


def test_a_certificate_that_could_not_make_the_token():
    assert "not for time-stamping" in fault(begun(DATA, Signer(CA, critical=False).at(2020)))
    assert "not valid at the time" in fault(begun(DATA, Signer(CA, end=2019).at(2020)))


def test_a_hash_cannot_be_cut_out_of_two():
    digest = digest_of(DATA)
    pieces = [bytes(16), digest, b"\xff" * 16]
    stamp = bare(digest_of(b"".join(pieces)), [pieces])
    assert "not a sha256 digest" in fault([[stamp]])


def test_a_rehash_may_sort_its_two_hashes():
    earlier = digest_of(encode_chains(NEW))
    pair = [digest_of(DATA), earlier]
    for joined in (b"".join(pair), b"".join(sorted(pair))):
        assert fault([*NEW, [bare(digest_of(joined))]]) is None


def test_a_token_in_ber_may_be_renewed_in_either_form():
    stamp = NEW[0][0]
    loose = ArchiveTimeStamp("sha256", stamp.lists, left_open(stamp.token))
    for form in (stamp.token, loose.token):
        assert fault([[loose, bare(digest_of(form))]]) is None


def test_a_token_over_a_whole_group_needs_no_tree():
    stamp = bare(digest_of(b"".join(sorted([digest_of(b"a"), digest_of(b"b")]))))
    assert fault([[stamp]], [b"b", b"a"]) is None
    assert "does not cover" in fault([[stamp]], [b"a"])


def test_digests_stand_in_for_data():
    sha256, sha512 = digest_of(DATA), digest_of(DATA, "sha512")
    assert fault(BOTH, [{"sha256": sha256, "SHA-512": sha512.hex(), "xxh64": "00"}]) is None
    assert "needs the sha512 of data object 1" in fault(BOTH, [{"sha256": sha256}])
    assert "does not cover" in fault(BOTH, [{"sha256": sha256, "sha512": sha512[::-1]}])
    for wrong in (sha512, "xyz"):
        with pytest.raises(Refused, match="not a sha256 digest"):
            fault(BOTH, [{"sha256": wrong}])


def test_mistakes_of_the_caller_are_errors_and_not_verdicts(tmp_path):
    with pytest.raises(Refused, match="none was given"):
        fault(NEW, [])
    with pytest.raises(NotFound, match="absent"):
        fault(NEW, [tmp_path / "absent"])
    with pytest.raises(NotFound, match="absent"):
        check_evidence(tmp_path / "absent", [DATA])


def test_large_data_is_streamed(tmp_path):
    content = bytes(24 << 20)
    (tmp_path / "large").write_bytes(content)
    chains = begun(content, SIGNER.at(2020))
    assert fault(NEW) is None  # which imports the libraries
    tracemalloc.start()
    try:
        assert fault(chains, [tmp_path / "large"]) is None
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


def test_sizes_and_depths_are_bounded():
    assert "larger than 8 MiB" in fault(bytes(LARGEST_RECORD + 1))
    assert "more than 32 chains" in fault(NEW * 33)
    assert "1,000 time-stamps" in fault([[ArchiveTimeStamp("sha256", [], b"\x30\0")] * 1001])
    assert "ASN.1 elements" in fault(b"\x30\x80" * 400_000)
    assert "not a well-formed" in fault(b"\x30\x80" * 5000 + b"\0\0" * 5000)
    nested = b""
    for _ in range(2000):
        nested = der.encode(der.SEQUENCE, nested)
    assert "not well formed" in fault([[ArchiveTimeStamp("sha256", [], nested)]])


def test_a_mangled_record_gets_a_verdict_and_never_proves_another_time(tmp_path):
    middle = Ca("Middle", issuer=CA)
    signer = Signer(middle)
    source = signer.at(2020, carrying=[signer, middle])
    record, ca = encode_record(renewed(begun(DATA, source), source)), CA.saved(tmp_path / "ca")
    chance, verdicts = random.Random(4998), set()
    for _ in range(150):
        start = chance.randrange(len(record))
        end = chance.choice([start, start + 1, start + 1, start + 1, start + 9, len(record)])
        mangled = record[:start] + chance.randbytes(1) + record[end:]
        result = check_evidence(mangled, [DATA], trust=ca)
        assert result.existed_at in (None, "2020-01-01T00:00:00Z")
        verdicts.add(result.verdict)
    assert "invalid" in verdicts


def test_the_command_on_each_verdict(tmp_path):
    record, data, ca = tmp_path / "deed.ers", tmp_path / "deed", CA.saved(tmp_path / "ca.pem")
    record.write_bytes(encode_record(BOTH))
    data.write_bytes(DATA)
    done = sirf("evidence", "check", record, data, "--trust", ca)
    assert done.stdout.startswith("valid: the data existed at 2020-01-01T00:00:00Z\n")
    assert "revoked is never looked up" in done.stderr

    undecided = sirf_json("evidence", "check", record, data, code=3)
    assert (undecided["verdict"], undecided["proven_at"]) == ("undecided", None)
    assert undecided["chains"][1] == {
        "digest": "sha512",
        "time_stamps": [
            {
                "time": "2022-01-01T00:00:00Z",
                "authority": "Common Name: TSA",
                "expires": "2100-01-01T00:00:00Z",
                "trusted": False,
                "doubt": "no certificate was given to trust; name the authority's CA with --trust",
            }
        ],
    }
    invalid = sirf_json("evidence", "check", data, record, code=1)
    assert invalid["why"] == "not a well-formed record: it is neither ASN.1 nor XML"
