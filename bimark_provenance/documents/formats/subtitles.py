"""Subtitles and transcripts: SRT, WebVTT, SBV and ASS."""

from __future__ import annotations

import html
import re

from bimark_provenance.documents.pieces import File, Format, Note, Pieces, Text
from bimark_provenance.documents.places import Place
from bimark_provenance.text.ruby import without_tags

_TIME = r"(?:(\d{1,3}):)?(\d\d):(\d\d)[,.]\d+"
_TIMING = re.compile(rf"\s*{_TIME} *(?:-->|,\d+:\d\d)")
_DIALOGUE = re.compile(rf"(?:Dialogue|Comment): *[^,]*,{_TIME},(?:[^,]*,){{7}}(.*)")
_STYLING = re.compile(
    r"</?(?:[ibuc]|v|font|lang)(?:[. ][^<>]{0,100})?>|<[\d:.]{9,12}>|\{\\[^{}]{0,200}\}"
)
_SPEAKER = re.compile(r"\[?\w[\w .,'()-]{0,40}\]?: ")
_SETTING = re.compile(r"WEBVTT|(?:Kind|Language|Style|Format): |\[[\w +]+\]$")


def read_subtitles(file: File) -> Pieces:
    """The spoken lines, joined up again. Each keeps its time as its place."""
    source = file.decode()
    yield Format("subtitles")
    yield from map(Note, source.notes)
    lines = re.split(r"\r\n|\r|\n", source.text)
    place: Place = ()
    shown, speaker, is_new_cue = "", "", False
    for before, line, after in zip(["", *lines], lines, [*lines[1:], ""], strict=False):
        if cue := _TIMING.match(line) or _DIALOGUE.match(line):
            place, is_new_cue = (f"time {int(cue[1] or 0):02}:{cue[2]}:{cue[3]}",), True
            if cue.re is _TIMING:
                continue
            line = re.sub(r"\\[Nn]", "\n", cue[4]).replace("\\h", " ")
        elif _is_cue_name(before, line, after) or (not place and _SETTING.match(line)):
            continue
        if text := html.unescape(_STYLING.sub("", without_tags(line))).rstrip():
            # Meeting programs repeat the speaker's name in every cue, in mid-sentence too.
            if is_new_cue and (prefix := _SPEAKER.match(text)):
                text, speaker = text[prefix.end() :] if prefix[0] == speaker else text, prefix[0]
            # Rolling captions start each cue with the last line of the one before.
            if not (is_new_cue and text == shown):
                yield Text(text, place, gap="\n")
            shown, is_new_cue = text, False


def _is_cue_name(before: str, line: str, after: str) -> bool:
    is_name = not before.strip() and " " not in line.strip() and line.isascii()
    return bool(_TIMING.match(after)) and (line.strip().isdecimal() or is_name)
