"""A tenant's report tells its own trouble from others', and shows none of their counts."""

import io
import json

import pytest

from bimark_provenance import Provenance
from bimark_provenance.registry import names
from bimark_provenance.registry.records import message_index
from tests.support.writer import write

ACMES = "(SELECT min(seq) FROM bimark_records WHERE tenant = 'acme')"
DAMAGE = {
    "altered": f"UPDATE bimark_records SET model_id = 'x' WHERE seq = {ACMES}",
    "all altered": "UPDATE bimark_records SET strength = 1 WHERE tenant = 'acme'",
    "tags": f"UPDATE bimark_records SET run_id = 'x' WHERE seq = {ACMES}",
    "deleted": f"DELETE FROM bimark_records WHERE seq = {ACMES}",
    "event altered": "UPDATE bimark_events SET actor = 'x' WHERE tenant = 'acme'",
    "event deleted": "DELETE FROM bimark_events WHERE tenant = 'acme' AND kind = 'audit'",
    "hold": "DELETE FROM bimark_holds",
    "index": f"DELETE FROM bimark_passages WHERE record_seq = {ACMES}",
    "scheme": "UPDATE bimark_schemes SET definition = '{}' WHERE tenant = 'acme'",
}


def fill(provenance):
    acme = provenance.for_tenant("acme")
    for user in ("alice", None, "carol"):
        acme.audit(write(acme, user, tokens=40)[1])
    acme.place_hold("Case 7")
    write(provenance, "dora", tokens=3)
    write(provenance, "dora", tokens=40)
    provenance.seal()


def report(provenance, tenant="default"):
    file = io.BytesIO()
    provenance.for_tenant(tenant).report(show_users=True).write(file, "json")
    return json.loads(file.getvalue())


def statuses(provenance):
    return [report(provenance, tenant)["ledger"]["status"] for tenant in ("default", "acme")]


@pytest.mark.parametrize("damage", DAMAGE)
def test_another_tenants_damage_is_only_mentioned(registry, sql, damage):
    fill(registry)
    sql(DAMAGE[damage])
    assert {problem.tenants for problem in registry.verify().problems} == {("acme",)}
    own = report(registry)
    ledger = own["ledger"]
    assert (ledger["status"], ledger["problems"], ledger["problems_elsewhere"]) == (
        "verified",
        0,
        True,
    )
    assert {entry["user"] for entry in own["exceptions"]} == {"dora"}
    assert "tampered" not in json.dumps(own)
    if damage != "scheme":  # Without its schemes, a tenant gets no report at all.
        assert report(registry, "acme")["ledger"]["status"] == "failed"


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE bimark_records SET tenant = 'acme' WHERE tenant = 'default'",
        "UPDATE bimark_leaves SET digest = 'x' WHERE position = 2",
    ],
)
def test_a_moved_record_or_a_damaged_ledger_fails_both_tenants(provenance, sql, damage):
    fill(provenance)
    sql(damage)
    assert statuses(provenance) == ["failed", "failed"]


def test_damage_elsewhere_hides_none_of_a_tenants_own(provenance, sql):
    fill(provenance)
    sql(DAMAGE["altered"])
    sql("DELETE FROM bimark_passages WHERE record_seq = (SELECT max(seq) FROM bimark_records)")
    assert statuses(provenance) == ["failed", "failed"]


@pytest.mark.parametrize(
    ("damage", "ours"),
    [
        (DAMAGE["all altered"], "verified"),
        (DAMAGE["deleted"], "failed"),
        ("UPDATE bimark_records SET tenant = 'acme'", "failed"),
    ],
)
def test_a_record_whose_id_shows_no_tenant_is_anyones_unless_its_row_proves_one(
    provenance, sql, monkeypatch, damage, ours
):
    with monkeypatch.context() as before_format_4:
        before_format_4.setattr(names, "_tag", lambda *_: "000000")
        fill(provenance)
    sql(damage)
    assert statuses(provenance) == [ours, "failed"]


def test_an_audit_counts_only_its_own_tenants_records(database_url, monkeypatch):
    monkeypatch.setattr(message_index, "SCAN_LIMIT", 2)
    with Provenance.open() as provenance:
        for number in range(20):
            write(provenance.for_tenant("acme" if number % 5 else "default"), tokens=1)
        assert provenance.audit("Some text.").records_searched == 4
