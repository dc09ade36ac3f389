import pytest
from pyasn1.codec.der import decoder, encoder
from pyasn1_alt_modules import rfc4998

from sirf_core.errors import Damaged, Refused, Unsupported
from sirf_core.evidence import der
from sirf_core.evidence.authority import request_token
from sirf_core.evidence.records import ArchiveTimeStamp, decode_record, encode_chains, encode_record
from sirf_core.operations.check_evidence import check_evidence
from sirf_core.operations.stamp_digests import stamp_digests
from tests.core.evidence.made_up import Ca, Signer, begun, digest_of, left_open, rehashed, renewed
from tests.servers.bouncy_castle import judge

SOURCE = Signer(Ca()).at(2020)
CHAINS = rehashed(renewed(begun(b"deed", SOURCE), SOURCE), b"deed", SOURCE)
TOKEN = CHAINS[0][0].token
GROUPS = [[b"a"], [b"b", b"c", b"d"], [b"a"], [b"e", b"e"], [b"f", b"g"]]


def sequence(*members):
    return der.encode(der.SEQUENCE, b"".join(members))


def framed(*chains, version=b"\x02\x01\x01", optional=b""):
    return sequence(version, sequence(), optional, sequence(*chains))


def stamped(groups, tsa, algorithm="sha256"):
    digests = [[digest_of(member, algorithm) for member in group] for group in groups]
    return stamp_digests(digests, tsa=tsa.url, digest=algorithm)


def test_pyasn1_reads_what_was_meant_and_encodes_the_same_bytes():
    record = encode_record(CHAINS)
    parsed, rest = decoder.decode(record, asn1Spec=rfc4998.EvidenceRecord())
    assert (rest, encoder.encode(parsed)) == (b"", record)
    assert [str(each["algorithm"]) for each in parsed["digestAlgorithms"]] == [
        "2.16.840.1.101.3.4.2.1",
        "2.16.840.1.101.3.4.2.3",
    ]
    chains = parsed["archiveTimeStampSequence"]
    assert encoder.encode(chains) == encode_chains(CHAINS)
    assert [
        [[list(map(bytes, hashes)) for hashes in stamp["reducedHashtree"]] for stamp in chain]
        for chain in chains
    ] == [[stamp.lists for stamp in chain] for chain in CHAINS]


def test_the_bytes_that_stored_renewals_rest_on_never_change():
    stamp = ArchiveTimeStamp("sha256", [[b"a", b"b"], [b"c"]], b"\x30\x00")
    assert encode_chains([[stamp]]) == bytes.fromhex(
        "3022 3020 301e a00b0609608648016503040201 a20d 3006040161040162 3003040163 3000"
    )


@pytest.mark.parametrize("chains", [CHAINS, [[ArchiveTimeStamp("sha3_384", [], left_open(TOKEN))]]])
def test_decoding_undoes_encoding(chains):
    assert decode_record(encode_record(chains)) == chains


def test_a_stamp_that_names_no_algorithm_has_its_token_s():
    token = CHAINS[1][0].token
    assert decode_record(framed(sequence(sequence(token)))) == [
        [ArchiveTimeStamp("sha512", [], token)]
    ]


CHAIN = sequence(sequence(TOKEN))
FAULTS = {
    "no chain": (framed(), Damaged, "empty list"),
    "empty chain": (framed(sequence()), Damaged, "empty list"),
    "empty list": (framed(sequence(sequence(b"\xa2\x02\x30\x00", TOKEN))), Damaged, "empty list"),
    "stray field": (framed(sequence(sequence(b"\xa5\x00", TOKEN))), Damaged, "does not allow"),
    "version": (framed(CHAIN, version=b"\x02\x01\x02"), Damaged, "version"),
    "cut": (framed(CHAIN)[:-1], Damaged, "cut short"),
    "padded": (framed(CHAIN) + b"\0", Damaged, "follow its end"),
    "a token": (TOKEN, Damaged, "lacks a field"),
    "encrypted": (framed(CHAIN, optional=b"\xa1\x00"), Unsupported, "encrypted"),
    "algorithm": (
        framed(sequence(sequence(b"\xa0\x03\x06\x01\x2a", TOKEN))),
        Unsupported,
        "does not know",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_record_is_not_decoded(fault):
    record, error, cause = FAULTS[fault]
    with pytest.raises(error, match=cause):
        decode_record(record)


@pytest.mark.parametrize("groups", [GROUPS, GROUPS[:1], GROUPS[1:2]])
def test_one_token_covers_each_group_of_digests(tsa, groups):
    before = tsa.requests
    records = stamped(groups, tsa, "sha384")
    assert tsa.requests == before + 1
    for record, group in zip(records, groups, strict=True):
        assert check_evidence(record, group, trust=tsa.ca).verdict == "valid"
        assert check_evidence(record, [*group, b"z"], trust=tsa.ca).verdict == "invalid"
        others = {member for other in groups for member in other} - set(group)
        assert not any(digest_of(member, "sha384") in record for member in others)


def test_nothing_is_asked_for_no_groups_or_bad_ones(tsa):
    before = tsa.requests
    assert stamp_digests([], tsa=tsa.url) == []
    for group in ([], [bytes(32), bytes(20)]):
        with pytest.raises(Refused, match="group 2 must be"):
            stamp_digests([[bytes(32)], group], tsa=tsa.url)
    assert tsa.requests == before


@pytest.mark.slow
def test_bouncy_castle_accepts_our_records_and_refuses_altered_ones(tsa, tmp_path):
    def source(algorithm, digest):
        return request_token(tsa.url, algorithm, digest).der

    new = begun(b"deed", source)
    again = renewed(new, source)
    both = rehashed(again, b"deed", source)
    series = [new, again, both, renewed(both, source), rehashed(both, b"deed", source, "sha384")]
    good = [(encode_record(chains), [b"deed"]) for chains in series]
    for groups in (GROUPS, GROUPS[:1], GROUPS[1:2]):
        good += zip(stamped(groups, tsa), groups, strict=True)
    bad = [(record, [b"altered"]) for record, _ in good]
    bad.append((encode_record([[new[0][0], new[0][0]]]), [b"deed"]))
    bad.append((good[0][0][:-1] + bytes([good[0][0][-1] ^ 1]), [b"deed"]))

    def saved(content):
        path = tmp_path / digest_of(content).hex()
        path.write_bytes(content)
        return path

    verdicts = judge([(saved(record), list(map(saved, data))) for record, data in good + bad])
    assert verdicts == [True] * len(good) + [False] * len(bad)
