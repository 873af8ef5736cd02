"""Messages about a file that name a command or a setting, which only an operator can use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal


class MessageWithAdvice(str):
    """Reads as the whole message, so it can be any note, reason or error's text.

    Attributes:
        without_advice: The version for a visitor to the site, who cannot change the server.
    """

    without_advice: str

    def __str__(self) -> str:
        return self  # So that str(error) keeps both versions.

    def __format__(self, spec: str) -> str:
        # Results hold plain strings, since serialisers such as YAML's refuse a subclass.
        return format(str.__str__(self), spec)


def with_advice(whole: str, for_visitors: str) -> str:
    """A message in both versions, or a plain string if they are the same."""
    if whole == for_visitors:
        return whole
    message = MessageWithAdvice(whole)
    message.without_advice = for_visitors
    return message


def without_advice(message: str) -> str:
    """The version of any message that a visitor should see."""
    return message.without_advice if isinstance(message, MessageWithAdvice) else message


def join_messages(messages: Sequence[str], separator: str = " ") -> str:
    """Use this to build on a message, since an f-string would keep only the operator's version."""
    return with_advice(separator.join(messages), separator.join(map(without_advice, messages)))


OcrProblem = Literal["not_installed", "switched_off"]

_NOT_INSTALLED = "Text in images is read by OCR, which is not installed."
NO_OCR: dict[OcrProblem, str] = {
    "not_installed": with_advice(
        f"{_NOT_INSTALLED} Run: pip install 'bimark-provenance[ocr]'",
        f"{_NOT_INSTALLED} Whoever runs this service can install it.",
    ),
    "switched_off": with_advice(
        "Text in images is read by OCR, which BIMARK_OCR has switched off.",
        "Text in images is read by OCR, which this service has switched off.",
    ),
}
_ILLEGIBLE = (
    "OCR could not make out some of its lines. They may be blurred, handwritten, or in a script "
    "that needs another model"
)
ILLEGIBLE = with_advice(f"{_ILLEGIBLE} (BIMARK_OCR_MODEL).", f"{_ILLEGIBLE}.")


def over_limit(limit: str, variable: str) -> str:
    """Reading a file passed the cap on memory or time that ``variable`` sets."""
    text = f"Reading it takes more than the limit of {limit}. Split it up"
    return with_advice(f"{text}, or raise {variable}.", f"{text}.")


def reader_stopped(status: int, variable: str) -> str:
    """The child process ended without saying why. ``variable`` sets its cap on memory."""
    text = f"Its reader stopped with status {status}. The file may be damaged, or need more memory"
    return with_advice(
        f"{text} than {variable} or the system allows.",
        f"{text} than this service or the system allows.",
    )
