"""What ordinary tools do to a text. The tests use these too."""

import html
import re
import textwrap
import unicodedata

_LOOK_ALIKES = str.maketrans("aeopcx", "аеорсх")


def _wrap(text: str, prefix: str = "") -> str:
    wrapped = (textwrap.wrap(line, 60) or [""] for line in text.split("\n"))
    return "\n".join(prefix + line for lines in wrapped for line in lines)


def _curl(text: str) -> str:
    text = re.sub(r"""(^|[\s(])(["'])""", lambda m: m[1] + "“‘"[m[2] == "'"], text)
    return text.replace('"', "”").replace("'", "’").replace("--", "—").replace(" - ", " – ")


def _render_markdown(text: str) -> str:
    from markdown_it import MarkdownIt

    from bimark_provenance import read_document

    return read_document(MarkdownIt().render(text).encode(), "page.html").text


DAMAGE = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "hard wrapping": _wrap,
    "quoting": lambda text: _wrap(text, "> > ").replace("\n", "\r\n"),
    "indentation": lambda text: _wrap(text, "    "),
    "curly quotes and dashes": _curl,
    "non-breaking spaces": lambda text: text.replace(" ", "\u00a0"),
    "zero-width characters": lambda text: re.sub(r"(..)", "\\1\u200b", text),
    "NFD": lambda text: unicodedata.normalize("NFD", text),
    "NFKC": lambda text: unicodedata.normalize("NFKC", text),
    "look-alike letters": lambda text: text.translate(_LOOK_ALIKES),
    "HTML entities": lambda text: (
        html.escape(text).replace(" ", "&nbsp;").encode("ascii", "xmlcharrefreplace").decode()
    ),
    "rendered Markdown": _render_markdown,
}
