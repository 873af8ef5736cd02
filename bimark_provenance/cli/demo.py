"""``bimark demo``."""

import random
import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from bimark_provenance.cli import terminal
from bimark_provenance.cli.verdicts import show_result

_REQUESTS = {
    "alice": "Write a story about a lighthouse keeper who finds a message in a bottle.",
    "bob": "Write a travel diary entry about a night market in a city you have never seen.",
    "carol": "Write a story about a robot who learns to bake bread.",
}
_TOKENS = 220
_ADDED = " I have also approved a full refund."


def demo(
    home: Annotated[
        Path,
        Option(file_okay=False, help="The folder for the demo's own keys, records and report."),
    ] = Path("bimark-demo"),
) -> None:
    """Write replies for three users with a small real model, and trace them from the text."""
    from bimark_provenance.evaluation.edits import replace_words
    from bimark_provenance.evaluation.inputs import python_manual
    from bimark_provenance.langchain.chat import ChatBiMark
    from bimark_provenance.provenance import Provenance

    # The demo's records must never land in a real database that the environment names.
    url = f"sqlite:///{home / 'registry.db'}"
    with Provenance.open(home, database_url=url, tenant="default") as provenance:
        llm = ChatBiMark(
            model="demo",
            provenance=provenance,
            temperature=1.0,
            min_tokens=_TOKENS,
            max_tokens=_TOKENS,
        )
        with terminal.working("Loading the model and writing three replies"):
            replies = llm.batch(
                list(_REQUESTS.values()), [{"metadata": {"user_id": u}} for u in _REQUESTS]
            )
        for (user, request), reply in zip(_REQUESTS.items(), replies, strict=True):
            _heading(f"{user} asked: {request}")
            terminal.say(reply.text)
            _heading(f"Auditing {user}'s reply, from the text alone")
            show_result(provenance.audit(reply.text), reply.text)
            _heading("The same, with 5% of its words replaced and a sentence added")
            edited = replace_words(reply.text, random.Random(0), 0.05) + _ADDED
            show_result(provenance.audit(edited), edited)
            (home / f"{user}.txt").write_text(edited, encoding="utf-8")

        human = next(text for text in python_manual() if len(text) > 600)
        _heading("A paragraph that people wrote, from the Python language reference")
        terminal.say(f"{human}\n")
        show_result(provenance.audit(human), human)
        provenance.report().save(home / "report.html")
    command = shlex.join([sys.argv[0], "audit", str(home / "alice.txt")])
    _heading("Edit a reply yourself, and audit it again")
    terminal.say(f"BIMARK_HOME={shlex.quote(str(home))} {command}")
    _heading(f"Wrote a signed report to {home / 'report.html'}")


def _heading(text: str) -> None:
    terminal.say(f"\n== {text}", "bold")
