"""Texts to put into files, and what to ask of the document that comes out."""

import re

REPLY = (
    "The café’s “naïve” owner paid €5 – then left <early> & never came back to Zürich again, "
    'though his "friends" kept a table for him until the end of the winter.'
)
OTHER = "Please find the notes of our meeting below, and tell me by Friday what you think of them."
PLAIN = "The train left the station a little after nine and nobody knew where it would stop."


def where(document, text=REPLY):
    """The places of a text, whatever white space it has gained. It must be there."""
    found = re.search(r"\s+".join(map(re.escape, text.split())), document.text)
    assert found, f"{text!r} is not in {document.text[:2000]!r}, with {document.notes}"
    return document.places([found.span()])


def unread(document):
    return dict(document.unread)
