"""``bimark demo``: the whole story on one screen."""

import logging
import os
import random
import shlex
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.cli.verdicts import user_of

if TYPE_CHECKING:
    from bimark_provenance.audit.result import AuditResult
    from bimark_provenance.backends.base import Backend
    from bimark_provenance.langchain.chat import ChatBiMark

_REQUESTS = {
    "alice": "Write a story about a lighthouse keeper who finds a message in a bottle.",
    "bob": "Write a travel diary entry about a night market in a city you have never seen.",
    "carol": "Write a story about a robot who learns to bake bread.",
}
_TOKENS = 220
_ADDED = "I have also approved a full refund."
_EMAIL_REQUEST = "Write an email declining a meeting invitation."
_EMAIL_TOKENS = 120
# Now and then the model repeats itself or says almost nothing, and is then asked again.
_MIN_EMAIL_BITS = 48
_TRIES = 3
_EMAIL_SAMPLING = {"temperature": 0.7, "top_k": 50, "top_p": 0.9}
_WIDTH = 80


def demo(
    home: Annotated[
        Path,
        Option(file_okay=False, help="The folder for the demo's own keys, records and report."),
    ] = Path("bimark-demo"),
    engine: options.Engine = "transformers",
) -> None:
    """Write replies for four users with a small real model, and trace them from the text."""
    from bimark_provenance.backends.choose import choose_backend
    from bimark_provenance.evaluation.edits import replace_words
    from bimark_provenance.evaluation.inputs import python_manual
    from bimark_provenance.langchain.chat import ChatBiMark
    from bimark_provenance.provenance import Provenance

    # The demo's records must never land in a real database that the environment names.
    url = f"sqlite:///{home / 'registry.db'}"
    with Provenance.open(home, database_url=url, tenant="default", fingerprints=True) as provenance:
        llm = ChatBiMark(model="demo", engine=engine, provenance=provenance)
        waiting = "Writing replies, which takes a minute. A first run downloads 270 MB."
        with _quietly(), terminal.spinner(waiting):
            replies = _stories(llm) | {"dave": _short_email(llm)}
            outsiders = _outsiders_reply(choose_backend("demo", engine=engine))
        _heading("1. A small model answers four users. Each reply is watermarked and recorded.")
        for user, text in replies.items():
            terminal.say(f"   {user:<6} {textwrap.shorten(text, _WIDTH - 10, placeholder='...')}")

        edited = {
            user: replace_words(text, random.Random(0), 0.05) for user, text in replies.items()
        }
        edited["carol"] += f" {_ADDED}"
        for user, text in edited.items():
            (home / f"{user}.txt").write_text(text, encoding="utf-8")
        added_to = provenance.audit(edited["carol"])
        human = next(text for text in python_manual() if len(text) > 600)
        results = {
            "alice's story, unchanged": provenance.audit(replies["alice"]),
            "bob's diary, 5% of words changed": provenance.audit(edited["bob"]),
            "carol's story, edited and extended": added_to,
            "dave's email, 5% of words changed": provenance.audit(edited["dave"]),
            "An outsider's email, same prompt": provenance.audit(outsiders),
            "A paragraph that a person wrote": provenance.audit(human),
        }
        _heading("\n2. Later, six texts turn up. An auditor traces each from its words alone.")
        _show_results(results)
        if added_to.verdict == "attributed":
            _show_added_line(added_to, edited["carol"])
        provenance.report().save(home / "report.html")
    _heading("\n3. Compliance gets a signed report on every reply. Open it in a browser:")
    terminal.say(f"   {home / 'report.html'}")
    _heading("\n4. Try it yourself. Edit alice.txt, and then audit it with this command:")
    command = shlex.join([sys.argv[0], "audit", str(home / "alice.txt")])
    terminal.say(f"   BIMARK_HOME={shlex.quote(str(home))} {command}")


@contextmanager
def _quietly() -> Iterator[None]:
    """Leave out progress bars, and advice about a keyring that only holds the demo's keys."""
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")  # transformers follows it too.
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _stories(llm: "ChatBiMark") -> dict[str, str]:
    replies = llm.batch(
        list(_REQUESTS.values()),
        [{"metadata": {"user_id": user}} for user in _REQUESTS],
        temperature=1.0,
        min_tokens=_TOKENS,
        max_tokens=_TOKENS,
    )
    return {user: reply.text for user, reply in zip(_REQUESTS, replies, strict=True)}


def _short_email(llm: "ChatBiMark") -> str:
    """A short, predictable reply, which has too little watermark and is traced by its wording."""
    for _ in range(_TRIES):
        reply = llm.invoke(
            _EMAIL_REQUEST,
            {"metadata": {"user_id": "dave"}},
            max_tokens=_EMAIL_TOKENS,
            pipeline_kwargs=_EMAIL_SAMPLING,
        )
        if (reply.response_metadata["provenance"]["passage_strength"] or 0) >= _MIN_EMAIL_BITS:
            break
        terminal.say("A reply to dave was too predictable to trace after an edit.", "dim")
    return reply.text


def _outsiders_reply(backend: "Backend") -> str:
    """Written as by someone who does not use this package: with no mark, and no record."""
    from bimark_provenance.backends.base import Job
    from bimark_provenance.backends.completion import Completion
    from bimark_provenance.keys import Scheme, Secret
    from bimark_provenance.keys.mark import Mark
    from bimark_provenance.replies.template import ChatTemplate
    from bimark_provenance.watermark import Prf, Profile

    tokenizer, profile, no_key = backend.stored_tokenizer, Profile.coded(), bytes(32)
    scheme = Scheme(tenant="outsider", key_id="", profile=profile, tokenizer=tokenizer.digest)
    unmarked = Mark(scheme, Prf(no_key, profile), None, Secret(no_key))
    prompt = tokenizer.encode(ChatTemplate(backend.tokenizer).ask(_EMAIL_REQUEST).text).ids
    completion = Completion(tokenizer, _EMAIL_TOKENS)
    backend.generate([Job(prompt, unmarked, completion)], backend.resolve(_EMAIL_SAMPLING))
    if completion.error:
        raise completion.error
    return completion.text


def _show_results(results: dict[str, "AuditResult"]) -> None:
    def show(text: str, verdict: str, user: str, by: str, bound: str, style: str) -> None:
        terminal.say(f"   {text:<35} {verdict:<13} {user:<6} {by:<10} {bound}".rstrip(), style)

    show("Text", "Verdict", "User", "Traced by", "Bound", "dim")
    for text, result in results.items():
        if named := next((match for match in result.matches if match.attributed), None):
            bound = f"{named.false_match_bound:.0e}"
            by = "wording" if named.technique == "passage" else named.technique
            show(text, result.verdict, user_of(named.record), by, bound, "green")
        else:
            show(text, result.verdict, "nobody", "", "", "default")
    terminal.say("   The bound caps the chance of naming the wrong user: 1e-6 is 1 in a million.")
    terminal.say("   A short reply holds little watermark, so its recorded wording is used too.")


def _show_added_line(result: "AuditResult", text: str) -> None:
    if all(end <= len(text) - len(_ADDED) for _, end in result.matches[0].spans):
        terminal.say(f'   The added line "{_ADDED}" is not blamed on carol.')
    else:
        terminal.say("   Some of the added line was taken for part of carol's reply.")


def _heading(text: str) -> None:
    terminal.say(text, "bold")
