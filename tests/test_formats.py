"""What users have stored must open in every later release. Never regenerate these files."""

import hashlib
import hmac
import json
from datetime import UTC, datetime
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from tokenizers import Tokenizer, models

from bimark_provenance import PackedLayout, Profile, Provenance, verify_signed
from bimark_provenance.keys import Key, Keyring, PackedFields, Scheme, Secret
from bimark_provenance.keys.messages import make_tag
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.fingerprints import take_fingerprints
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.registry.database import Database, migrate, tables
from bimark_provenance.registry.ledger import entry_hash
from bimark_provenance.registry.records import free_text, statements
from bimark_provenance.registry.records.proofs import verify_proof
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf, Votes
from tests.support.assistant import answer
from tests.support.postgres import read_only_url
from tests.support.processes import bimark
from tests.support.stored_homes import unpack_home
from tests.support.writer import write

VECTORS = Path(__file__).parent / "vectors"
MOMENT = datetime(2026, 1, 31, 9, 30, tzinfo=UTC)
MASTER = bytes(range(32))
KEY = Key(secret=Secret(MASTER), created_at=MOMENT)
TOKENS = [5, 70000, 9, 5, 70000, 2**31, 0]
WORDING = "It’s 9:30, and the Café’s ﬁrst tide-table says: "
WORDING += "潮が満ちる。 Вода comes in over the old stone quay at noon."


def watermark_vectors(profile):
    scheme = Scheme(tenant="acme", key_id=KEY.id, profile=profile, tokenizer="00" * 32)
    prf, secret = scheme.prf(KEY.subkey("watermark")), scheme.secret(KEY.subkey("message"))
    tag = make_tag(secret, profile.message_bits, model_id="m", at=MOMENT, user_id="Zoë", nonce=b"n")
    layout, votes = PackedLayout.default(profile.message_bits), Votes.read(prf, TOKENS)
    return {
        "scheme": scheme.digest,
        "tag": tag,
        "packed": layout.pack(secret, PackedFields(3, layout.bucket_of(MOMENT), 17)),
        "sides": prf.sides(TOKENS).tolist(),
        "positions": votes.positions.tolist(),
        **{
            name: [" ".join(map(str, row)) for row in values]
            for name, values in votes.checks._asdict().items()
        },
        "coins": ["".join(map(str, row)) for row in votes.checks.coins(tag)],
        "scores": votes.token_scores(tag).tolist(),
    }


def compute():
    fingerprints = take_fingerprints(KEY.subkey("passage", "acme"), "id", WORDING, WORDING[-48:])
    return {
        "key": PublicKeys.of(Keyring((KEY,))).jwks,
        "coded": watermark_vectors(Profile.coded()),
        "paper": watermark_vectors(Profile.paper()),
        "fingerprints": fingerprints.to_bytes().hex(),
        "leaf": entry_hash("start", "id", bytes(32)).hex(),
    }


def test_the_prf_both_message_forms_and_the_hashes_are_frozen():
    assert compute() == json.loads((VECTORS / "format-1.json").read_text())


def test_salted_packed_messages_are_frozen():
    layout = PackedLayout()
    named = {"tenant": "acme", "key_id": KEY.id, "tokenizer": "00" * 32}
    scheme = Scheme(**named, profile=Profile.coded(), packed=layout, salted=True)
    assert Scheme.from_dict(scheme.to_dict()) == scheme
    secret = scheme.secret(KEY.subkey("message"))
    message = layout.pack(secret, PackedFields(3, 5, 17), layout.masks(secret, b"salt", "m"))
    assert message == 0xF0A5C23271111196


def test_the_documented_constructions_give_the_same_values():
    subkey = hmac.digest(MASTER, b'["bimark/1","watermark"]\x01', "sha256")
    assert KEY.subkey("watermark").reveal() == subkey

    encrypt = Cipher(algorithms.AES(subkey), modes.ECB()).encryptor().update
    prf = Prf(subkey, Profile.coded())
    side = encrypt((255).to_bytes(8, "little") + (77).to_bytes(8, "little"))
    assert prf.sides([77])[0] == int.from_bytes(side[:2], "little")

    draw = encrypt(b"\x01" + hashlib.sha256(b"\x05\0\0\0\x06\0\0\0").digest()[:15])[8:]
    expected = (16 * (draw[4] % 4), int.from_bytes(draw[:4], "little") % 65535 + 1, draw[6] & 1)
    assert tuple(values[0, 3] for values in prf.checks([(5, 6)])) == expected


def test_stored_wording_is_frozen():
    stored = bytes.fromhex(
        "46526d6df1b731d5b1ab472452bc11fe7e9c6b47d7f3e2ce351e910919f8be6b34b7048a0cfc6cdfdddb4e41"
        "a0abf0ef0d82729abf1ccef17523638a36bf3165da6429e95c25f710fd3ea8c7"
    )
    kept = KeptReply.decrypt(Secret(bytes(32)), stored)
    assert kept.text == "Hi, Zoë"
    assert [tuple(step) for step in kept.steps] == [
        ("Hi", ("Hi", "Oh"), bytes([200, 150, 55]), 0, b""),
        (", Zoë", ("Oh",), bytes([250, 50]), 1, b""),
    ]


def test_encrypted_labels_are_frozen():
    stored = "encrypted:9SPvoLOApdsBUEKE9BeXOQY5o4drjJpCSO4i_f8laKo-5boIvo"
    stored += "YniEU2XlkE-lPD3u7sMyZOguBppD29"
    assert free_text.stored_tags(KEY, "acme", "id", None, stored) == "Zoë"


def test_codes_and_draws_are_frozen():
    pieces = [" Tide", "tide", " **", "\n", " Straße", "_", "#", "\ufffd"]
    vocabulary = {piece: token for token, piece in enumerate(pieces)}
    tokenizer = StoredTokenizer.of(Tokenizer(models.WordLevel(vocabulary, "tide")))
    assert codes_of(tokenizer, [0, 1, 2, 3, 4, 7]).tolist() == [69, 69, 0, 0, 184, 247]

    stored = bytes.fromhex("339ddec735d407796f06391418555610515e8b61bf42bc46c6fb7a9abde1e752")
    draws = Draws.decrypt(Secret(MASTER), stored)
    assert (draws.codes.tolist(), draws.sure.tolist()) == ([17, 5], [False, True])
    assert draws.surprisals.tolist() == [(62 / 44) ** 2, (11 / 44) ** 2]
    secret = statements.draws_secret(KEY, {"id": "id", "tenant": "acme"}, None)
    info = b'["bimark/1","draws","id"]\x01'
    assert secret.reveal() == hmac.digest(KEY.subkey("digest", "acme").reveal(), info, "sha256")


@pytest.fixture
def format_1(home, database_url):
    """The frozen home, not yet migrated, on each database in turn. Returns its folder."""
    return restore(VECTORS / "home-1", "0001", home, database_url)


@pytest.fixture
def format_2(home, database_url):
    return restore(VECTORS / "home-2", "0002", home, database_url)


@pytest.fixture
def format_3(home, database_url):
    return restore(VECTORS / "home-3", "0003", home, database_url)


def restore(stored, revision, home, database_url):
    unpack_home(stored, home)
    if database_url.startswith("postgresql"):
        source = Database(f"sqlite:///{home / 'registry.db'}")
        copy_to_postgresql(source, Database(database_url), revision)
    return stored


def copy_to_postgresql(source, target, revision):
    config = Config()
    config.set_main_option("script_location", str(migrate.script_folder()))
    with source.read() as reading, target.write() as writing:
        config.attributes["connection"] = writing
        command.upgrade(config, revision)
        for table in tables.metadata.sorted_tables:
            lacking = migrate.MISSING_SCHEMA.get(revision, ())
            if table.name in lacking:
                continue
            columns = [own for own in table.c if own.name not in lacking]
            for row in reading.execute(sa.select(*columns)).mappings():
                writing.execute(table.insert().values(**row))
            if (serial := table.autoincrement_column) is not None:
                sequence = sa.func.pg_get_serial_sequence(table.name, serial.name)
                writing.execute(sa.select(sa.func.setval(sequence, sa.func.max(serial))))


@pytest.mark.parametrize("read_only", [False, True])
def test_a_home_written_in_format_1_opens_whole(format_1, database_url, read_only):
    stored, url = format_1, read_only_url(database_url) if read_only else database_url
    expected = json.loads((stored / "expected.json").read_text())
    provenance = Provenance.open(database_url=url, passphrase="test vector")

    for entry in expected["texts"]:
        result = provenance.for_tenant(entry["tenant"]).audit(entry["text"].rpartition(" ")[0])
        [match] = result.matches
        assert (result.verdict, match.record.id) == (entry["verdict"], entry["record"])
        assert (match.record.user_id, match.unmatched_spans) == (entry["user_id"], [])
    assert provenance.verify([(stored / "checkpoint.jws").read_text()]).ok
    assert provenance.authenticate(expected["token"]).role == "auditor"
    assert [(hold.user_id, hold.reason) for hold in provenance.holds()] == [("bob", "case")]
    assert {"a": 1} in [record.tags for record in provenance.records()]
    for name in ("result.jws", "report.json", "report.csv"):
        assert verify_signed(stored / name, provenance.public_keys()).revoked_at is None
    revision = migrate.current_revision(Database(database_url))
    assert revision == ("0001" if read_only else migrate.REVISIONS[-1])

    # Text that only just passed keeps its bound, since its record shares alpha with no draws.
    for entry in json.loads((stored / "faintest.json").read_text()):
        match = provenance.for_tenant(entry["tenant"]).audit(entry["text"]).matches[0]
        assert (match.record.id, match.standing) == (entry["record"], "attributed")
        assert match.false_match_bound == pytest.approx(entry["bound"], rel=1e-9, abs=0)


def test_a_migrated_home_takes_records_with_draws_beside_its_old_ones(format_1, tmp_path):
    with Provenance.open(passphrase="test vector") as provenance:
        _, text = answer(provenance, "alice", marked=False)
        assert provenance.audit(text).verdict == "attributed"
        assert [record.has_draws for record in provenance.records(user_id="alice")] == [True, False]
        assert provenance.verify([(format_1 / "checkpoint.jws").read_text()]).ok
        provenance.report(evaluations=[format_1 / "evaluation.json"]).save(tmp_path / "r.html")
    assert "Traced at 40 tokens" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("read_only", [False, True])
def test_a_home_written_in_format_2_opens_whole(format_2, database_url, read_only):
    url = read_only_url(database_url) if read_only else database_url
    expected = json.loads((format_2 / "expected.json").read_text())
    provenance = Provenance.open(database_url=url, passphrase="test vector")
    for entry in expected["texts"]:
        [match] = provenance.audit(entry["text"].rpartition(" ")[0]).matches
        assert (match.record.id, match.record.user_id) == (entry["record"], entry["user_id"])
        assert match.standing == "attributed"
        assert verify_proof(provenance.public_keys(), provenance.prove(entry["record"]))
    for name in ("result.jws", "proof.json"):
        assert verify_signed(format_2 / name, provenance.public_keys()).revoked_at is None
    # Its counts were given as "7" and 12.0, so format 2 read its own record as altered.
    miscounted = provenance.record(expected["miscounted"])
    assert (miscounted.user_id, miscounted.prompt_tokens, miscounted.problems) == ("bob", 7, ())
    assert provenance.verify([(format_2 / "checkpoint.jws").read_text()]).ok


@pytest.mark.parametrize("read_only", [False, True])
def test_a_home_written_in_format_3_opens_whole(format_3, database_url, read_only):
    url = read_only_url(database_url) if read_only else database_url
    expected = json.loads((format_3 / "expected.json").read_text())
    provenance = Provenance.open(database_url=url, passphrase="test vector")
    for entry in expected["texts"]:
        tenant = provenance.for_tenant(entry["tenant"])
        [match] = tenant.audit(entry["text"].rpartition(" ")[0]).matches
        assert (match.record.id, match.record.user_id) == (entry["record"], entry["user_id"])
        assert (match.standing, match.technique) == ("attributed", entry["technique"])
        if "message" in entry:
            assert entry["fields"] in tenant.decode(entry["message"])
            assert tenant.lookup(entry["message"])[0].fields == entry["fields"]
    # The last two have no wording: one was never finished, and one was finished as empty.
    for name, standing in (
        ("hosted", "unbounded_lead"),
        ("unfinished", "attributed"),
        ("streamed", "attributed"),
    ):
        [match] = provenance.audit(expected[name]["text"]).matches
        assert (match.record.id, match.standing) == (expected[name]["record"], standing)
    assert provenance.record(expected["failed"]).status == "failed"
    assert provenance.record(expected["erased"]).user_state == "erased"
    assert provenance.authenticate(expected["token"]).role == "auditor"
    assert provenance.authenticate(expected["revoked_token"]) is None
    assert [hold.user_id for hold in provenance.holds()] == ["bob"]
    for name in ("result.jws", "proof.json", "report.json"):
        assert verify_signed(format_3 / name, provenance.public_keys()).revoked_at is None
    assert provenance.verify([(format_3 / "checkpoint.jws").read_text()]).ok


def test_an_earlier_registry_stores_no_reply_until_its_operator_says_so(format_3):
    with Provenance.open(passphrase="test vector") as provenance:
        assert provenance.keeps() == "draws"
        assert not provenance.record(write(provenance)[0]).has_wording
        provenance.set_keep("wording")
        assert provenance.record(write(provenance)[0]).has_wording
        assert [event.details["was"] for event in provenance.events("keep-changed")] == ["draws"]
        assert provenance.verify().ok


def test_a_call_that_failed_in_format_3_is_not_reported_as_a_reply(format_3, tmp_path):
    with Provenance.open(passphrase="test vector") as provenance:
        provenance.report().save(tmp_path / "report.json", "json")
    assert json.loads((tmp_path / "report.json").read_text())["empty_calls"] == 1


@pytest.mark.parametrize("name", ["result.jws", "detection.jws", "report.html"])
def test_what_was_signed_before_results_said_what_was_read_still_verifies(name):
    keys_file = VECTORS / "signed-3" / "keys.json"
    keys = PublicKeys.parse(keys_file.read_text())
    statement = verify_signed(VECTORS / "signed-3" / name, keys).statement
    assert statement["detector"]["id"] == f"urn:bimark:{keys.jwks['keys'][0]['kid']}"
    shown = bimark("verify", VECTORS / "signed-3" / name, "--public-key", keys_file)
    assert (shown.returncode, shown.stdout[:3]) == (0, "OK.")


def test_an_exhibit_of_version_1_still_verifies():
    folder = VECTORS / "exhibit-1"
    options = ("--public-key", folder / "keys.json", "--original", folder / "original.txt")
    shown = bimark("verify", folder / "exhibit.html", *options)
    assert (shown.returncode, "user alice" in shown.stdout) == (0, True)
