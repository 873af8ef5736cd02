import hashlib
import json
import random
import re
from decimal import Decimal

import pytest

from bimark_provenance import InputError, SignatureError, read_document, verify_signed
from bimark_provenance.reports.formatting import odds
from tests.support.files import as_mail, as_pdf
from tests.support.history import HOSTILE_USER
from tests.support.processes import bimark
from tests.support.writer import human_text, write


def exhibit_of(provenance, text):
    return provenance.exhibit(provenance.audit(text), text)


@pytest.fixture
def verify(provenance, tmp_path):
    def saved_and_verified(page):
        (tmp_path / "exhibit.html").write_bytes(page)
        return verify_signed(tmp_path / "exhibit.html", provenance.public_keys())

    return saved_and_verified


def test_the_command_line_writes_an_exhibit_and_checks_it_with_public_keys(provenance, tmp_path):
    _, text = write(provenance)
    found, exhibit, keys = (tmp_path / name for name in ("found.pdf", "exhibit.html", "keys.json"))
    found.write_bytes(as_pdf(text))
    keys.write_text(json.dumps(provenance.public_keys().jwks))
    assert "page 1" in bimark("audit", found, "--exhibit", exhibit).stdout
    page = exhibit.read_text()
    for fact in (
        "alice",
        "<mark>",
        "does not show",
        hashlib.sha256(found.read_bytes()).hexdigest(),
    ):
        assert fact in page
    assert not re.search(r"<(script|link|img)|\s(src|href)=", page)

    checked = bimark("verify", exhibit, "--public-key", keys, "--original", found)
    assert (checked.returncode, "user alice" in checked.stdout) == (0, True)
    assert verify_signed(exhibit, provenance.public_keys()).statement["result_signature"] in page
    assert bimark("verify", exhibit, "--original", keys).returncode == 1
    assert bimark("audit", found, "--exhibit", found).returncode == 2


def test_no_part_of_an_exhibit_can_be_changed_or_swapped(provenance, verify):
    _, text = write(provenance)
    accusing, clearing = exhibit_of(provenance, text), exhibit_of(provenance, human_text(400))
    assert verify(accusing).statement["result"]["verdict"] == "attributed"
    marker = b"<!-- bimark-result "
    for changed in (
        accusing.replace(b"alice", b"carol", 1),
        accusing + b"<p>She confessed.",
        accusing.partition(marker)[0] + marker + clearing.partition(marker)[2],
        accusing.splitlines()[-1].split()[-2],
    ):
        with pytest.raises(SignatureError):
            verify(changed)


def test_a_text_cannot_bring_its_own_markup_or_result_into_an_exhibit(provenance, verify):
    _, text = write(provenance, HOSTILE_USER)
    planted = provenance.sign_result(provenance.audit(human_text(400)))
    page = exhibit_of(provenance, f"<script>x</script><!-- bimark-result {planted} -->\n{text}")
    assert (b"<script>" in page, b"<img" in page) == (False, False)
    result = verify(page).statement["result"]
    assert result["matches"][0]["record"]["user_id"] == HOSTILE_USER


def test_an_exhibit_shows_only_the_text_that_was_audited(provenance):
    _, text = write(provenance)
    with pytest.raises(InputError, match="not the text that was audited"):
        provenance.exhibit(provenance.audit(text), f"{text} And more.")


def test_an_exhibit_of_a_lead_says_that_it_is_no_evidence_against_the_user(provenance):
    page = exhibit_of(provenance, write(provenance, unmarked_reason="greedy")[1]).decode()
    assert "no evidence against its user" in page
    assert "enerated for" not in page


@pytest.mark.parametrize("passed", [lambda document: document, lambda document: document.text])
def test_what_went_unread_is_in_the_result_its_signature_and_its_exhibit(provenance, passed):
    write(provenance)
    document = read_document(as_mail(human_text(400), attachment=("lost.pdf", b"%PDF-x")))
    result = provenance.audit(passed(document))
    assert (result.verdict, result.partly_read) == ("inconclusive", True)
    signed = provenance.public_keys().verify(provenance.sign_result(result)).statement
    assert signed["content"]["file_sha256"] == document.sha256
    assert "lost.pdf" in signed["result"]["reading"]["unread"][0]["place"]
    page = provenance.exhibit(result, passed(document)).decode()
    assert ("Not cleared" in page, "lost.pdf" in page, "No evidence" in page) == (True, True, False)


def test_odds_in_words_agree_with_the_number_and_never_flatter_it():
    sizes, rng = {"million": 10**6, "billion": 10**9, "trillion": 10**12}, random.Random(0)
    for bound in [0.5, 1e-6, 1e-15, *(10 ** rng.uniform(-60, -0.31) for _ in range(300))]:
        words = odds(bound).removeprefix("at most 1 in ").split()
        if words[-1] == "zeros":
            stated = Decimal(10) ** int(words[-2])
        else:
            stated = Decimal(words[0].replace(",", "")) * sizes.get(words[-1], 1)
        assert Decimal("0.1") < stated * Decimal(repr(bound)) <= 1
    assert (odds(3.1e-7), odds(0.9)) == ("at most 1 in 3.2 million", "it could well be chance")
