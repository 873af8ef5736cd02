"""A person's own document does not lead to whoever had a model quote it."""

import base64
import json
from urllib.parse import quote

import pytest
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage, HumanMessage

from bimark_provenance import wrap
from bimark_provenance.text.escapes import prompt_variants
from tests.support.writer import named, write

LINES = [
    "Завтра склад закрыт 😀 до обеда,",
    "the driver's \"late\" van won't come",
    "et le café naïve reste fermé",
    "so bring all three blue crates",
    "через задний двор после пяти часов",
    "and leave the keys with Zoë.",
]
NOTE = "\n".join(LINES)
ENCODED = base64.b64encode(NOTE.encode()).decode()

WRAPPINGS = {
    "JSON": json.dumps({"body": NOTE}),
    "JSON in JSON": json.dumps({"result": json.dumps({"body": NOTE})}),
    "JSON with its letters": json.dumps([NOTE], ensure_ascii=False),
    "a dict": str({"body": NOTE}),
    "ascii": ascii(NOTE),
    "bytes": str(NOTE.encode()),
    "a URL": f"https://example.org/?q={quote(NOTE)}",
    "HTML": "".join(f'<p class="line">{line}</p>' for line in LINES),
    "HTML in JSON": json.dumps("<br>".join(LINES)),
    "Markdown links": " ".join(f"[{line}](https://example.org/a)" for line in LINES),
}
BLOCKS = {
    "text-plain": {"type": "text-plain", "text": NOTE, "mime_type": "text/plain"},
    "document": {"type": "document", "source": {"media_type": "text/plain", "data": NOTE}},
    "nested": {"type": "tool_result", "content": [{"type": "text", "text": NOTE}]},
    "base64": {"type": "file", "mime_type": "text/markdown", "base64": ENCODED},
    "data URL": {"type": "file", "file": {"file_data": f"data:text/plain;base64,{ENCODED}"}},
}


def quoting(provenance):
    model = GenericFakeChatModel(messages=iter([AIMessage(f"I found this: {NOTE}")]))
    return wrap(model, record_only=True, provenance=provenance, user_id="bob")


def test_wording_that_the_model_was_not_given_does_lead_to_its_user(provenance):
    image = {"type": "image", "mime_type": "image/png", "base64": "QUJD" * 1000}
    quoting(provenance).invoke([HumanMessage([image, {"type": "text", "text": "C:\\new\\x"}])])
    assert named(provenance.audit(NOTE)) == ["bob"]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_escapes_and_markup_do_not_hide_a_quotation(provenance, wrapping):
    provenance.start(model_id="m", user_id="bob", prompt=WRAPPINGS[wrapping]).finish(NOTE)
    assert named(provenance.audit(NOTE)) == []


@pytest.mark.parametrize("block", BLOCKS)
def test_a_document_in_any_content_block_is_part_of_the_prompt(provenance, block):
    quoting(provenance).invoke([HumanMessage([BLOCKS[block], {"type": "text", "text": "Quote."}])])
    assert named(provenance.audit(NOTE)) == []


def test_so_is_one_in_the_calls_arguments(provenance):
    quoting(provenance).invoke("Quote.", documents=[{"title": "Note", "snippet": NOTE}])
    assert named(provenance.audit(NOTE)) == []


@pytest.mark.parametrize("prompt", ["\\ud83d alone", "\\xff\\xfe", "\\" * 9 + "u12", "%ff%", "<a"])
def test_a_broken_escape_is_no_error(prompt):
    assert prompt_variants(prompt)[0] == prompt


def test_whoever_had_a_reply_edited_is_a_weak_lead_beside_its_author(provenance):
    _, original = write(provenance, "alice")
    version = original.replace(original.split()[60], "lighthouse")
    write(provenance, "bob", prompt=f"Change one word: {original}", text=version)
    result = provenance.audit(version)
    assert (named(result), result.withheld_leads) == (["alice"], 1)
    matches = provenance.audit(version, weak_leads=True).matches
    assert [(m.record.user_id, m.attributed, m.verbatim) for m in matches] == [
        ("alice", True, False),
        ("bob", False, True),
    ]


def test_even_a_weak_lead_does_not_go_to_whoever_only_had_a_person_quoted(provenance):
    provenance.start(model_id="m", user_id="bob", prompt=NOTE).finish(NOTE)
    assert named(provenance.audit(NOTE, weak_leads=True)) == []
