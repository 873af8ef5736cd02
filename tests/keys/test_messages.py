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
        number = matches[0].fields["user_number"]
        assert 0 < number != provenance.decode("ffffffffffffffff")[0]["user_number"]
    assert {match.record.id for match in matches} == {first, second}
    assert matches[0].fields == {
        "model_number": 1,
        "model_id": "stand-in",
        "time_bucket": layout.bucket_of(datetime.now(UTC)),
        "bucket_start": "2026-01-01T00:00:00.000000Z",
        "user_number": number,
    }


@pytest.mark.parametrize("user_bits", [3, 30])
def test_two_registries_on_one_keyring_never_issue_one_message_twice(home, tmp_path, user_bits):
    # With 3 bits, both registries give out every user number. Only the salts then differ.
    layout = PackedLayout(time_bits=56 - user_bits, user_bits=user_bits, bucket_seconds=10**9)
    messages, numbers = [], []
    for side in ("one", "two"):
        url = f"sqlite:///{tmp_path}/{side}.db"
        with Provenance.open(database_url=url, message_form=layout) as provenance:
            for user in (None, *(f"{side}-{n}" for n in range(7))):
                write(provenance, user, tokens=1, model_id=f"model of {side}")
            messages += (own := [record.message for record in provenance.records()])
            fields = [provenance.decode(message)[0] for message in own]
        assert {(f["model_id"], f["time_bucket"]) for f in fields} == {(f"model of {side}", 0)}
        numbers.append({f["user_number"] for f in fields})
    assert len(set(messages)) == 16
    assert [len(own) for own in numbers] == [8, 8]
    assert numbers[0] & numbers[1] == (set(range(8)) if user_bits == 3 else {0})


def test_an_erased_users_number_is_not_given_out_again():
    provenance = Provenance.open(message_form=PackedLayout(time_bits=55, user_bits=1))
    write(provenance, "first")
    provenance.erase("first")
    provenance.purge(datetime.now(UTC))
    with pytest.raises(InputError, match="overflows"):
        write(provenance, "second")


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
