"""A record ends however its call does, and holds all the text that left."""

import asyncio
import contextlib
import random
import subprocess
from unittest import mock

import pytest

from bimark_provenance import InputError, Provenance, RegistryError
from bimark_provenance.errors import LostRecordError
from bimark_provenance.recording import Draft, Grant, Outcome, Receipt, Recording, saver
from tests.support.assistant import compose
from tests.support.processes import eventually, python
from tests.support.writer import human_text, language, named

KILLED = """
import sys
from bimark_provenance import Provenance
from bimark_provenance.recording import saver
saver.DELAY_SECONDS = 0.05
with Provenance.open().start(model_id="hosted", user_id="alice", prompt="Go") as recording:
    for word in sys.argv[1].split():
        recording.add(word + " ")
    print(recording.record_id, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def prompt_saves(monkeypatch):
    monkeypatch.setattr(saver, "DELAY_SECONDS", 0.01)


def start(provenance, **draft):
    return provenance.start(model_id="hosted", user_id="alice", prompt="Go", **draft)


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (None, "completed"),
        (OSError, "failed"),
        (KeyboardInterrupt, "interrupted"),
        (GeneratorExit, "interrupted"),
        (asyncio.CancelledError, "interrupted"),
    ],
)
def test_the_block_ends_its_record_with_all_that_was_added(registry, error, status):
    text = human_text(60)
    with pytest.raises(error) if error else contextlib.nullcontext(), start(registry) as recording:
        for word in text.split():
            recording.add(word + " ")
        if error:
            raise error
    [match] = registry.audit(text).matches
    assert (match.record.id, match.record.status) == (recording.record_id, status)
    assert match.verbatim
    with pytest.raises(InputError, match="has ended"):
        recording.add("more")


def test_a_repeated_finish_changes_nothing_and_other_text_is_refused(registry):
    recording = start(registry, tokenizer=language().tokenizer)
    text, draws = compose("Go", random.Random(1), recording.mark.marker())
    recording.finish(text, draws=draws)
    first = registry.record(recording.record_id), recording.summary()
    recording.finish(text, draws=draws)
    with pytest.raises(RegistryError, match="already finished"):
        recording.finish("Something else.")
    assert (registry.record(recording.record_id), recording.summary()) == first
    assert "passage" in first[1]["attributable_by"]
    assert not recording.unwritten
    assert registry.verify().ok


@pytest.mark.parametrize("name", ["tool_call_text", "passed_on"])
def test_the_text_of_tool_calls_is_traced_under_either_name(provenance, name):
    recording, text = start(provenance), human_text(60)
    recording.finish("", **{name: text})
    [match] = provenance.audit(text).matches
    assert match.record.id == recording.record_id


def test_another_recorder_can_finish_a_record_of_its_own_tenant(registry):
    draft = Draft(model_id="m", user_id="alice", prompt="Go", tokenizer=language().tokenizer)
    grant = registry._recorder.start(draft)
    text, draws = compose("Go", random.Random(2), grant.mark.marker())
    outcome = Outcome(text=text, draws=draws, prompt="Go")
    with pytest.raises(LostRecordError):
        registry.for_tenant("other")._recorder.finish(grant.record_id, outcome)
    with Provenance.open() as other:
        receipt = other._recorder.finish(grant.record_id, outcome)
    assert receipt == registry._recorder.finish(grant.record_id, outcome)
    [match] = registry.audit(text, technique="passage").matches
    assert (match.record.user_id, match.attributed) == ("alice", True)


def test_a_recording_needs_only_the_methods_of_a_recorder():
    recorder = mock.Mock(spec=["start", "save", "finish"])
    recorder.start.return_value, recorder.finish.return_value = Grant("id", None), Receipt()
    with Recording(recorder, Draft(model_id="m", user_id=None, prompt="Go")) as recording:
        recording.add("Hello")
        eventually(lambda: recorder.save.called)
    recorder.finish.assert_called_once_with("id", Outcome(text="Hello", prompt="Go"))


def test_a_killed_stream_keeps_what_it_had_saved(registry, sql):
    registry.initialize()
    text = human_text(199)
    with python(KILLED, text, stdin=subprocess.PIPE) as streamer:
        record_id = streamer.stdout.readline().strip()
        eventually(lambda: named(registry.audit(human_text(30, start=169))))
        streamer.kill()
    result = registry.audit(f"{text} These words came after the last save.")
    [match] = result.matches
    assert (match.record.id, match.record.status, match.verbatim) == (record_id, "started", None)
    assert registry.verify([registry.seal()]).ok
    assert registry.prove(record_id)["finish"] is None

    sql("UPDATE bimark_records SET fingerprints = NULL")
    assert [problem.code for problem in registry.verify().problems] == ["contents_altered"]


def test_saved_wording_gives_way_to_the_finish(registry):
    recording = start(registry)
    recording.add(draft := human_text(60))
    eventually(lambda: named(registry.audit(draft)))
    recording.finish(final := human_text(60, start=500))
    assert (named(registry.audit(draft)), named(registry.audit(final))) == ([], ["alice"])
    assert registry.verify().ok


def test_a_stream_whose_record_is_gone_stops(provenance, sql, caplog):
    recording = start(provenance)
    sql("DELETE FROM bimark_records")
    recording.add("Secret words. ")
    eventually(lambda: "lacks text that was sent" in caplog.text)
    with pytest.raises(RegistryError, match="removed"):
        recording.add("More.")
    assert "Secret" not in caplog.text


def test_a_finish_that_fails_is_made_up_for_only_if_text_has_left(provenance, break_on, sql):
    withheld, streamed = start(provenance), start(provenance)
    break_on("UPDATE ON bimark_records")
    streamed.add(text := human_text(60))
    for recording in (withheld, streamed):
        with pytest.raises(RegistryError):
            recording.end()
    sql("DROP TRIGGER t")
    eventually(lambda: not streamed.unwritten)
    assert provenance.audit(text).matches[0].verbatim
    assert (withheld.unwritten, withheld.retrying) == (True, False)


def test_an_interrupt_gets_through_although_the_finish_fails(provenance, break_on):
    with pytest.raises(KeyboardInterrupt), start(provenance):  # noqa: PT012
        break_on("UPDATE ON bimark_records")
        raise KeyboardInterrupt
