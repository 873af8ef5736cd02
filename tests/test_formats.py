"""What users have stored must open in every later release. Never regenerate these files."""

import hashlib
import hmac
import json
import shutil
import sqlite3
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from bimark_provenance import PackedLayout, Profile, Provenance, verify_signed
from bimark_provenance.audit.fingerprints import take_fingerprints
from bimark_provenance.keys import Key, Keyring, PackedFields, Scheme, Secret
from bimark_provenance.keys.messages import make_tag
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry.ledger import entry_hash
from bimark_provenance.watermark import Prf, Votes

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


def test_a_home_written_in_format_1_opens_whole(home):
    stored = VECTORS / "home-1"
    home.mkdir()
    (home / "keyring.json").touch(0o600)
    shutil.copyfile(stored / "keyring.json", home / "keyring.json")
    sqlite3.connect(home / "registry.db").executescript((stored / "registry.sql").read_text())
    expected, provenance = (
        json.loads((stored / "expected.json").read_text()),
        Provenance.open(passphrase="test vector"),
    )

    for entry in expected["texts"]:
        result = provenance.for_tenant(entry["tenant"]).audit(entry["text"].rpartition(" ")[0])
        [match] = result.matches
        assert (result.verdict, match.record.id) == (entry["verdict"], entry["record"])
        assert (match.record.user_id, match.unmatched_spans) == (entry["user_id"], [])
    assert provenance.verify([(stored / "checkpoint.jws").read_text()]).ok
    assert provenance.authenticate(expected["token"]).role == "auditor"
    assert [hold.user_id for hold in provenance.holds()] == ["bob"]
    for name in ("result.jws", "report.json", "report.csv"):
        assert verify_signed(stored / name, provenance.public_keys()).revoked_at is None
