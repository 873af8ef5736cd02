from datetime import UTC, datetime

import pytest

from bimark_provenance import InputError, PackedLayout, Provenance, RegistryError
from bimark_provenance.keys import PackedFields, Secret
from bimark_provenance.keys.messages import format_message, parse_message
from tests.support.writer import named, write

SECRET = Secret(bytes(range(32)))


@pytest.mark.parametrize("widths", [(2, 3, 3), (1, 4, 4), (0, 0, 2)])
def test_packing_is_a_keyed_permutation(widths):
    layout = PackedLayout(model_bits=widths[0], time_bits=widths[1], user_bits=widths[2])
    every = range(1 << layout.bits)
    fields = [layout.unpack(SECRET, message) for message in every]
    assert len(set(fields)) == len(every)
    assert [layout.pack(SECRET, each) for each in fields] == list(every)


@pytest.mark.parametrize("fields", [(256, 0, 0), (0, 2**26, 0), (0, -1, 0), (0, 0, 2**30)])
def test_a_field_that_overflows_is_an_error(fields):
    with pytest.raises(InputError, match="overflows"):
        PackedLayout().pack(SECRET, PackedFields(*fields))


def test_a_user_who_does_not_fit_the_layout_gets_no_record():
    layout = PackedLayout(model_bits=31, time_bits=32, user_bits=1)
    provenance = Provenance.open(message_form=layout)
    write(provenance, "first")
    with pytest.raises(InputError, match="user number 2 overflows"):
        write(provenance, "second")
    assert len(provenance.records()) == 1


def test_a_packed_message_is_shared_and_decodes_to_its_fields(database_url):
    layout = PackedLayout(model_bits=8, time_bits=26, user_bits=30, bucket_seconds=10**9)
    with Provenance.open(message_form=layout) as provenance:
        write(provenance, "bob", model_id="other")
        (first, text), (second, _) = write(provenance, "alice"), write(provenance, "alice")
        result = provenance.audit(text)
        assert [match.record.id for match in result.matches] == [first]
        matches = provenance.lookup(result.extracted_message)
        provenance.purge(datetime.now(UTC))
        assert provenance.decode(result.extracted_message) == [matches[0].fields]
        assert provenance.decode("ffffffffffffffff")[0]["user_number"] != 2
    assert {match.record.id for match in matches} == {first, second}
    assert matches[0].fields == {
        "model_number": 1,
        "model_id": "stand-in",
        "time_bucket": layout.bucket_of(datetime.now(UTC)),
        "bucket_start": "2026-01-01T00:00:00.000000Z",
        "user_number": 2,
    }


def test_records_that_share_a_message_and_cannot_be_told_apart_say_so():
    provenance = Provenance.open(
        message_form=PackedLayout(bucket_seconds=10**9), fingerprints=False
    )
    _, text = write(provenance, "alice")
    write(provenance, "alice")
    result = provenance.audit(text)
    assert named(result) == ["alice", "alice"]
    assert [match.holders for match in result.matches] == [2, 2]


def test_tags_are_unique_until_they_run_out(database_url):
    with Provenance.open(profile="paper:4") as provenance:
        for _ in range(16):
            write(provenance, tokens=1)
        assert len({record.message for record in provenance.records()}) == 16
        with pytest.raises(RegistryError, match="used up"):
            write(provenance)


@pytest.mark.parametrize("bits", [1, 8, 16, 20, 32, 64])
def test_a_printed_message_reads_back(bits):
    for value in (0, 1, 0x0B01011010101101 >> 64 - bits, (1 << bits) - 1):
        for spelt in (format_message(value, bits), "0x" + format_message(value, bits).upper()):
            assert parse_message(spelt)[bits] == value
        assert parse_message(f"0b{value:0{bits}b}")[bits] == value
