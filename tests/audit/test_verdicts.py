"""A reader must not take a lead for an attribution, wherever the result is shown."""

from tests.support.processes import bimark
from tests.support.writer import human_text, record, write

ONLY_A_LEAD = (
    "Any record shown here is only a lead, not proof. It shares wording with this text, but the "
    "text may have come from someone else."
)


def test_a_lead_is_called_one_in_the_verdict_and_beside_its_user(provenance):
    record(provenance, "alice", text := human_text(80))
    result = provenance.audit(text)
    assert result.to_dict()["meaning"] == ONLY_A_LEAD
    shown = " ".join(bimark("audit", "-", stdin=text.encode()).stdout.split())
    assert shown.startswith(f"passage_match: {ONLY_A_LEAD} User alice (only a lead) ")
    page = provenance.exhibit(result, text).decode()
    assert ONLY_A_LEAD in page
    assert "<h2>The lead</h2>" in page


def test_a_lead_beside_an_attribution_is_told_apart(provenance):
    _, marked = write(provenance, "alice")
    record(provenance, "bob", recorded := human_text(80))
    text = f"{marked}\n\n{recorded}"
    shown = bimark("audit", "-", stdin=text.encode()).stdout
    users = [line.split(maxsplit=1)[1] for line in shown.splitlines() if line.startswith("User ")]
    assert [user.strip() for user in users] == ["alice", "bob (only a lead)"]
    page = provenance.exhibit(provenance.audit(text), text).decode()
    assert "<h2>Match 1 of 2</h2>" in page
    assert "<h2>Lead 2 of 2</h2>" in page
