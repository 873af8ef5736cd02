"""A registry with one of everything that a report has to account for."""

from tests.support.writer import language, write

HOSTILE_USER = '=HYPERLINK("x")<img src=x onerror=alert(1)>'
HOSTILE_TAGS = {"<script>alert(2)</script>": "=cmd|' /C calc'!A0"}


def fill(provenance):
    """Returns the text of Alice's long, strongly marked reply."""
    _, text = write(provenance, "alice", tokens=220, model_id="main")
    write(provenance, HOSTILE_USER, tokens=220, model_id="main", tags=HOSTILE_TAGS)
    write(provenance, "alice", tokens=210, model_id="main", choices=1)
    write(provenance, HOSTILE_USER, tokens=205, model_id="+<b>greedy</b>", unmarked_reason="greedy")
    write(provenance, "leaver", tokens=200, model_id="main")
    write(provenance, None, model_id="hosted", tokenizer=None)
    cut = provenance.start(
        model_id="main", user_id="bob", prompt="", tokenizer=language().tokenizer
    )
    cut.finish("Cut", finish_reason="cancelled")
    write(
        provenance.for_tenant("other"), "stranger", model_id="their-model", unmarked_reason="greedy"
    )
    provenance.erase("leaver")
    provenance.rotate_key()
    return text
