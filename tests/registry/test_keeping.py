"""What a registry keeps of a reply, who may change that, and what destroys it."""

import json

import pytest

from bimark_provenance import InputError, MissingDrawsWarning, Provenance
from tests.support.odds import LetterCounts, attributed, kept_replies, odds_for, record_with_odds
from tests.support.processes import bimark, eventually
from tests.support.writer import human_text, record, write


def kept(provenance):
    stored = provenance.record(record(provenance, text=human_text(40)))
    found = bool(provenance.audit(human_text(40), weak_leads=True).matches)
    return "wording" if stored.has_wording else "draws" if found else "nothing"


def changes(provenance):
    return [event.details for event in provenance.events("keep-changed")]


def test_a_new_registry_keeps_wording_and_no_file_shows_it(provenance, home):
    _, text = record_with_odds(provenance)
    assert (provenance.keeps(), changes(provenance)) == ("wording", [])
    assert kept_replies(provenance)[0][0].text == text
    assert attributed(provenance.audit(text)) == ["alice"]
    stored = b"".join(path.read_bytes() for path in home.iterdir())
    pairs = zip(text.split(), text.split()[1:], strict=False)
    assert not [pair for pair in pairs if " ".join(pair).encode() in stored and len(pair[0]) > 5]


@pytest.mark.parametrize("keep", ["wording", "draws", "nothing"])
def test_the_choice_that_a_registry_is_made_with_holds_for_later_writers(keep, monkeypatch):
    monkeypatch.setenv("BIMARK_KEEP", keep)
    Provenance.open().initialize()
    monkeypatch.delenv("BIMARK_KEEP")
    assert kept(Provenance.open()) == keep


def test_one_logged_command_changes_what_running_writers_keep(database_url):
    with Provenance.open(keep="draws") as first:
        first.initialize()
    with Provenance.open() as writer:
        assert kept(writer) == "draws"
        done = bimark("keep", "wording")
        assert "stored, encrypted" in done.stdout
        eventually(lambda: kept(writer) == "wording")
        assert changes(writer) == [{"keep": "wording", "was": "draws"}]
        assert writer.verify().ok


def test_a_writer_that_keeps_more_than_the_registry_says_is_logged_once():
    Provenance.open(keep="draws").initialize()
    writer = Provenance.open(keep="wording")
    assert [kept(writer), kept(writer), writer.keeps()] == ["wording", "wording", "draws"]
    assert changes(writer) == [{"keep": "wording", "was": "draws", "only": "one process"}]


def test_the_database_alone_cannot_change_the_setting_unnoticed(provenance, sql, caplog):
    provenance.initialize()
    sql("UPDATE bimark_settings SET value = 'nothing'")
    assert kept(Provenance.open()) == "draws"
    assert "was altered" in caplog.text


def test_switching_fingerprints_off_still_keeps_nothing(monkeypatch):
    monkeypatch.setenv("BIMARK_KEEP", "wording")
    assert kept(Provenance.open(fingerprints=False)) == "nothing"
    monkeypatch.setenv("BIMARK_FINGERPRINTS", "off")
    with pytest.raises(InputError, match="Set only one"):
        Provenance.open()
    with pytest.raises(InputError, match="'wording', 'draws' or 'nothing'"):
        Provenance.open(keep="all")


def test_odds_that_cannot_be_kept_are_not_dropped_in_silence():
    with pytest.warns(MissingDrawsWarning, match="keep='wording'"):
        recording, _ = record_with_odds(Provenance.open(keep="draws"))
    assert recording.summary()["attributable"] is False


@pytest.mark.parametrize(
    ("sampling", "cut", "cause"),
    [({}, 1, "do not spell"), ({"seed": 0}, 0, "seeded"), ({"temperature": 0}, 0, "Greedy")],
)
def test_after_bad_odds_the_record_is_finished_without_them(provenance, sampling, cut, cause):
    text, odds = odds_for("Write.", 0)
    with provenance.start(model_id="m", user_id="a", prompt="", sampling=sampling) as recording:
        with pytest.raises(InputError, match=f"{cause}.*finished without odds"):
            recording.finish(text, odds=odds[cut:])
        assert provenance.record(recording.record_id).status == "completed"
    [match] = provenance.audit(text).matches
    assert (match.standing, match.record.has_odds) == ("unbounded_lead", False)


@pytest.mark.parametrize(
    "change",
    ["wording = NULL", "wording = stamp", "odds_steps = NULL", "conversation_id = 'other'"],
)
def test_a_change_to_any_new_column_is_found_and_names_nobody(registry, sql, change):
    _, text = record_with_odds(registry, conversation_id="chat")
    sql(f"UPDATE bimark_records SET {change}")
    assert not registry.verify().ok
    assert registry.audit(text).matches == []


@pytest.mark.parametrize("how", ["erase", "purge"])
def test_the_wording_and_all_that_came_of_it_can_be_destroyed(registry, sql, how):
    recording, text = record_with_odds(registry, conversation_id="chat")
    other = record_with_odds(registry, "bob", "Other.")[1]
    registry.update_indexes(by_meaning=LetterCounts())
    if how == "erase":
        registry.erase("alice")
        assert registry.record(recording.record_id).conversation_id is None
    else:
        registry.purge(registry.records(user_id="bob")[0].created_at)
    for table in ("words", "meanings"):
        assert sql(f"SELECT DISTINCT record_seq FROM bimark_{table}") == [(2,)]
    assert sql(
        "SELECT seq FROM bimark_records WHERE COALESCE(wording, indexed_words) IS NOT NULL"
    ) == [(2,)]
    assert [attributed(registry.audit(it)) for it in (text, other)] == [[], ["bob"]]
    assert registry.verify().ok


def test_a_reply_that_ends_after_its_users_erasure_is_not_stored(registry, sql):
    text, odds = odds_for("Write.", 0)
    recording = registry.start(model_id="m", user_id="alice", prompt="")
    registry.erase("alice")
    recording.finish(text, odds=odds)
    assert sql("SELECT wording FROM bimark_records") == [(None,)]
    assert registry.verify().ok


def test_reports_and_an_export_say_that_replies_are_stored(provenance, tmp_path):
    _, text = write(provenance)
    write(Provenance.open(keep="draws"))
    for kind in ("html", "json"):
        provenance.report().save(tmp_path / "report", kind)
        said = (tmp_path / "report").read_text()
        assert "stores the text of 1 of these replies, encrypted" in said
        assert text[:40] not in said
    newer, older = json.loads(bimark("export", "--user", "alice").stdout)
    assert (newer["wording"], older["wording"]) == (None, text)
    assert "stores this reply, encrypted" in older["storage"]
    assert text[:40] not in bimark("records", "--json").stdout
