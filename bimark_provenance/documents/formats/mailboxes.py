"""Mail as programs store it: mbox, and Apple's emlx."""

from __future__ import annotations

import re
from dataclasses import replace

from bimark_provenance.documents.decoding import as_utf8
from bimark_provenance.documents.formats.mail import read_mail
from bimark_provenance.documents.limits import (
    MAX_MEMBERS,
    check_member_count,
)
from bimark_provenance.documents.pieces import File, Format, Member, Pieces, Skipped

# The standard library's mailbox needs a file on disk, and splits at any line that starts "From ".
_SEPARATOR = re.compile(rb"^From \S[^\n]{0,200}?\d\d:\d\d[^\n]{0,80}\n(?=[!-9;-~]{1,80}:)", re.M)
_QUOTED_FROM = re.compile(rb"^>(>*From )", re.M)


def read_mbox(file: File) -> Pieces:
    """Each message is read in its turn."""
    messages = _SEPARATOR.split(as_utf8(file.data).lstrip(), MAX_MEMBERS + 1)
    messages = [message for message in messages if message.strip()]
    check_member_count(len(messages))
    yield Format("mbox")
    for number, message in enumerate(messages, start=1):
        yield Member(_QUOTED_FROM.sub(rb"\1", message), (f"message {number}",), "message.eml")


def read_emlx(file: File) -> Pieces:
    """A length, a mail, and a list of Apple Mail's flags."""
    mail = as_utf8(file.data).lstrip().partition(b"\n")[2]
    # The length is wrong once line ends have been changed, so the list is found by its start.
    flags = mail.rfind(b"<?xml")
    if flags > 0 and b"<plist" in mail[flags : flags + 300]:
        mail = mail[:flags]
    yield from read_mail(replace(file, data=mail))
    if re.search(rb"(?im)^x-apple-content-length:", mail):
        reason = "Apple Mail keeps them in a folder named Attachments. Audit that too."
        yield Skipped(reason, ("its attachments",))
