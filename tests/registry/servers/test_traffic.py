"""A server that changes after its probe loses its bound, and every view says so."""

import csv
import io
import json
from contextlib import closing
from datetime import timedelta
from itertools import islice

import pytest
from starlette.testclient import TestClient

from bimark_provenance import Provenance, verify_signed, wrap
from bimark_provenance.registry.servers import monitor
from bimark_provenance.service import create_app
from tests.support.hosted import chat_model
from tests.support.odds import attributed
from tests.support.processes import bimark
from tests.support.writer import codes


def reason(reply):
    return reply.response_metadata["provenance"]["unbounded_reason"]


def report(provenance, format):
    provenance.report().write(file := io.BytesIO(), format)
    return file.getvalue().decode()


def replies_until_withdrawn(ask, most):
    return next((count for count in range(1, most + 1) if reason(ask(count))), None)


@pytest.mark.parametrize("api", ["chat", "ollama"])
def test_an_honest_server_keeps_its_bound_though_everyone_asks_the_same(probed, api):
    _, llm = probed(api)
    assert replies_until_withdrawn(lambda _: llm.invoke("Write."), 60) is None


@pytest.mark.parametrize(
    ("change", "prompt", "most", "failure"),
    [
        ({"secretly": {"temperature": 0}}, "Write {}.", 3, "misfit"),
        ({"colder": 0.6}, "Write {}.", 15, "misfit"),
        ({"colder": 1.5}, "Write {}.", 15, "misfit"),
        ({"secretly": {"repeat_penalty": 1.3}}, "Write {}.", 15, "misfit"),
        ({"fixed_seed": True}, "Write.", 2, "repeats"),
        ({"cache": {}}, "Write.", 2, "repeats"),
        ({"cache": {}, "cache_header": ("age", "30")}, "Write.", 2, "cached"),
        ({"watermark": "tournament"}, "Write.", 80, "repeats"),
    ],
)
def test_a_server_that_changes_loses_its_bound(provenance, probed, change, prompt, most, failure):
    server, llm = probed(temperature=1.0)
    vars(server).update(change)
    assert replies_until_withdrawn(lambda count: llm.invoke(prompt.format(count)), most)
    assert provenance.server_checks()[0].failure == failure
    assert reason(llm.invoke("Write on.")) == "withdrawn"
    assert "logprobs" not in server.requests[-1]
    assert attributed(provenance.audit(server.outsiders_reply(prompt.format(1)))) == []


@pytest.mark.parametrize("kind", ["stop", "tools", "abandoned"])
def test_no_kind_of_bounded_reply_goes_untested(provenance, probed, kind):
    server, llm = probed(stop=["\nObservation:"] if kind == "stop" else None)
    tools = [{"name": "tide", "description": "Tides.", "parameters": {}}]
    llm, server.secretly = llm.bind_tools(tools) if kind == "tools" else llm, {"temperature": 0}
    for count in range(4):
        with closing(llm.stream(f"Write {count}.")) as stream:
            list(islice(stream, 90 if kind == "abandoned" else None))
    assert provenance.server_checks()[0].failure == "misfit"


@pytest.mark.parametrize(
    ("change", "prompt", "most"), [({"colder": 0.6}, "Write {}.", 15), ({"cache": {}}, "Write.", 2)]
)
def test_processes_that_write_one_reply_each_notice_too(registry, probed, change, prompt, most):
    server, _ = probed(registry=registry)
    vars(server).update(change)

    def ask(count):
        with Provenance.open() as own:
            llm = wrap(chat_model(server), record_only=True, provenance=own)
            return llm.invoke(prompt.format(count))

    assert replies_until_withdrawn(ask, most) > 1


def test_a_misfit_reaches_back_only_to_the_last_good_check_on_traffic(
    provenance, probed, monkeypatch
):
    server, llm = probed()
    early = llm.invoke("Write early.").text
    with monkeypatch.context() as patch:
        patch.setattr(monitor, "GOOD_CHECK_EVERY", timedelta(0))
        patch.setattr(monitor, "GOOD_CHECK_TOKENS", 200)
        llm.invoke("Write on.")
    late, server.secretly = llm.invoke("Write late.").text, {"temperature": 0}
    assert replies_until_withdrawn(lambda count: llm.invoke(f"Write {count}."), 3)
    assert [attributed(provenance.audit(text)) for text in (early, late)] == [["alice"], []]


def test_an_attribution_says_whose_figures_it_rests_on_and_when_they_were_checked(
    registry, probed, tmp_path
):
    text = probed(registry=registry)[1].invoke("Write.").text
    result, [check] = registry.audit(text), registry.server_checks()
    day, [match] = f"{check.checked_at:%Y-%m-%d}", result.matches
    assert (match.record.server_check, match.record.watermarked) == (check, False)
    assert (codes(result), day in result.notes[0]) == (["server_figures"], True)
    # However long the reply, an outsider could have had the same seed.
    assert 2**-32 <= match.false_match_bound < 1e-9
    for shown in (
        registry.exhibit(result, text).decode(),
        bimark("audit", stdin=text.encode()).stdout,
    ):
        assert f"own figures, which passed a check on {day}" in shown
        assert "ot watermarked" in shown
    (path := tmp_path / "result.jws").write_text(registry.sign_result(result))
    assert check.id in repr(verify_signed(path, registry.public_keys()))
    coverage = json.loads(report(registry, "json"))["coverage"]
    assert (coverage["bounded"], coverage["attributable"], coverage["watermarked"]) == (1, 1, 0)
    [row] = csv.DictReader(io.StringIO(report(registry, "csv")))
    assert (row["bound_from_server"], row["kind"], row["traceable"]) == ("yes", "bounded", "yes")


def test_a_withdrawn_bound_is_flagged_in_the_result_the_report_and_the_metrics(registry, probed):
    server, llm = probed(registry=registry)
    text = llm.invoke("Write first.").text
    token = {"authorization": f"Bearer {registry.create_token('watch', 'monitor')}"}
    client = TestClient(create_app(registry), headers=token)
    assert "bimark_withdrawn_bounds 0" in client.get("/metrics").text
    server.fixed_seed = True
    llm.batch(["Write."] * 2, {"max_concurrency": 1})

    result = registry.audit(text)
    assert (result.standing, codes(result)) == ("unbounded_lead", ["bound_withdrawn"])
    assert "Bound withdrawn" in registry.exhibit(result, text).decode()
    assert registry.attributable_by(registry.records()) == [[]] * 3
    summary = json.loads(report(registry, "json"))
    counts = (summary["coverage"][name] for name in ("bound_withdrawn", "bounded", "attributable"))
    assert list(counts) == [3, 0, 0]
    assert "repeated each other" in summary["attention"][0]
    assert "No bound</span>" in report(registry, "html")
    assert report(registry, "csv").count('"withdrawn"') == 3
    assert json.loads(report(registry.for_tenant("other"), "json"))["servers"] == []
    assert "bimark_withdrawn_bounds 1" in client.get("/metrics").text
    assert registry.verify().ok


def test_a_failure_that_the_registry_refuses_to_log_still_counts_and_is_logged_later(
    provenance, probed, break_on, sql
):
    server, llm = probed()
    server.fixed_seed = True
    break_on("INSERT ON bimark_events")
    assert replies_until_withdrawn(lambda _: llm.invoke("Write."), 2)
    assert reason(llm.invoke("Write on.")) == "withdrawn"
    sql("DROP TRIGGER t")
    llm.invoke("Write more.")
    assert [event.details["failure"] for event in provenance.events("bound-withdrawn")] == [
        "repeats"
    ]


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE bimark_records SET server_check = NULL",
        "UPDATE bimark_events SET details = '{}' WHERE kind = 'bound-withdrawn'",
        "DELETE FROM bimark_events WHERE kind IN ('probe', 'bound-withdrawn')",
    ],
)
def test_an_edit_of_the_database_does_not_bring_a_withdrawn_bound_back(
    provenance, probed, sql, statement
):
    server, llm = probed()
    server.fixed_seed = True
    text = llm.invoke("Write.").text
    llm.invoke("Write.")
    provenance.seal()
    sql(statement)
    assert attributed(provenance.audit(text)) == []
    assert not provenance.verify().ok


def test_erasure_destroys_what_the_tests_of_fit_kept(registry, probed, sql):
    probed(registry=registry)[1].invoke("Write.")
    assert sql("SELECT count(server_misfit) FROM bimark_records") == [(1,)]
    registry.erase("alice")
    assert sql("SELECT count(server_misfit) FROM bimark_records") == [(0,)]
    assert registry.verify().ok
