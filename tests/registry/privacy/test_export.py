"""What an export says, as JSON and as a page for the person."""

import re

from bimark_provenance import Provenance
from bimark_provenance.registry.privacy import export
from tests.support.assistant import answer
from tests.support.history import HOSTILE_USER
from tests.support.imported import import_reply
from tests.support.processes import bimark
from tests.support.writer import human_text, record, write


def page_of(provenance, user="alice", **options):
    return provenance.export_page(user, **options).decode()


def test_the_page_has_the_audits_that_named_the_person_and_nobody_else(registry):
    _, hers = write(registry, "alice", tags={"cc": "dora@example.org"})
    _, greedy = write(registry, "alice", unmarked_reason="greedy")
    his_id, his = write(registry, "bob")
    auditor = registry.for_tenant("default", actor="ivan@example.org")
    for text in (hers, f"{his}\n\n{greedy}", his, human_text(300)):
        auditor.audit(text)
    auditor.log_access("records", user_id="alice", records=2)
    auditor.log_access("record", records=[his_id])

    page = page_of(registry)
    assert (page.count("was traced to your reply"), page.count("as a lead only")) == (1, 1)
    assert ("records were listed" in page, "was opened" in page) == (True, False)
    assert hers[:20] in page
    for other in ("bob", his_id, his[:40], "ivan@", "dora@"):
        assert other not in page
    standings = [[audit["standing"] for audit in it["audits"]] for it in registry.export("alice")]
    assert standings == [["unbounded_lead"], ["attributed"]]


def test_an_earlier_release_s_audit_lends_nobody_the_first_match_s_standing(provenance, sql):
    listed = [record(provenance, "bob"), record(provenance, "alice")]
    provenance._registry.commit_event("audit", {"standing": "attributed", "records": listed})
    assert "was traced to your reply" in page_of(provenance, "bob")
    page = page_of(provenance)
    assert ("was traced to your reply" in page, "The log does not say" in page) == (False, True)
    assert "log is damaged" not in page
    sql("UPDATE bimark_events SET details = '{}' WHERE kind = 'audit'")
    assert "log is damaged" in page_of(provenance)


def test_what_is_kept_of_each_reply_is_what_the_database_has(provenance, monkeypatch):
    monkeypatch.setattr(export, "PAGE", 2)
    write(provenance)
    for keep in ("draws", "nothing"):
        with Provenance.open(keep=keep) as other:
            answer(other)
    nothing, draws, wording = provenance.export("alice")
    assert nothing["kept"] == ["output_digest", "prompt_digest"]
    assert ("fingerprints" in nothing["storage"], "fingerprints" in draws["storage"]) == (
        False,
        True,
    )
    assert ("wording" in draws["kept"], "does not store the text" in draws["storage"]) == (
        False,
        True,
    )
    assert ("much of the reply" in draws["storage"]) is draws["has_draws"] is True
    assert "stores this reply, encrypted" in wording["storage"]
    assert all(
        it["storage"] in page_of(provenance).replace("&#39;", "'") for it in (nothing, draws)
    )


def test_an_imported_record_says_so(provenance):
    import_reply(provenance, human_text(80))
    record(provenance)
    page = page_of(provenance)
    assert (page.count(">Imported<"), page.count("imported from an older log")) == (1, 1)
    assert [bool(it["imported_at"]) for it in provenance.export("alice")] == [False, True]


def test_a_record_that_was_pointed_at_the_person_is_left_off_their_page(provenance, sql):
    his, text = write(provenance, "bob", model_id="his-model")
    provenance.audit(text)
    record(provenance, "alice")
    sql("UPDATE bimark_records SET user_seq = (SELECT max(seq) FROM bimark_users)")
    page = page_of(provenance)
    assert "leaves out 1 damaged record" in page
    assert not any(word in page for word in (his, "his-model", "was traced to your reply"))


def test_the_command_writes_the_page_and_text_stays_text(provenance, tmp_path):
    for tenant in ("default", "<b>acme"):
        record(provenance.for_tenant(tenant), HOSTILE_USER, "</div><script>alert(1)</script> שלום")
    path = tmp_path / "page.html"
    bimark("export", "--user", HOSTILE_USER, "--out", path, "--tz", "Asia/Tokyo")
    page = path.read_text()
    assert ("שלום" in page, "JST" in page, "acme" in page) == (True, True, False)
    both = bimark("export", "--user", HOSTILE_USER, "--format", "html", "--all-tenants").stdout
    assert (both.count("שלום"), re.search("<(script|img|b>)", both)) == (2, None)
    assert "We found no record" in page_of(provenance, "nobody")
