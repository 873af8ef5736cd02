"""Check the address and the key of another server, and remove that key from its messages."""

import ipaddress
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial

import httpx

from bimark_provenance.errors import InputError

# Any run of this many characters of a key is removed, since servers also quote one in part.
_KEY_PIECE = 8
_SHORTEST_SECRET = 6
_WORDS = re.compile(r"[a-z_-]*")
_TOKEN = re.compile(r"(?<!\\)[\w*+/=~-]+")  # The letter of an escape is left, so JSON stays JSON.


def base_url(url: str) -> httpx.URL:
    """Where an OpenAI-style API is. A bare address gets ``/v1``."""
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL:
        base = httpx.URL()
    if base.scheme not in ("http", "https") or not base.host or base.query:
        raise InputError("The upstream URL must look like http://host:11434/v1.")
    return base if base.path.strip("/") else base.copy_with(path="/v1")


def is_loopback(host: str) -> bool:
    """Whether a URL's host is this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def key_header(api_key: str | None) -> dict[str, str]:
    """The header that carries a key, if there is one."""
    if api_key and not (api_key.isascii() and api_key.isprintable()):
        raise InputError("The upstream key holds a character that no header can carry.")
    return {"authorization": f"Bearer {api_key}"} if api_key else {}


def mask_secrets(text: str, secrets: Sequence[str]) -> str:
    """Replace each word that quotes a secret, whole or in part, and change nothing else.

    A part that could be an ordinary word does not count, so a key such as ``ollama`` hides nothing.
    """
    for secret in secrets:
        if len(secret) < _SHORTEST_SECRET or (secret.isalpha() and len(secret) <= _KEY_PIECE):
            continue
        text = text.replace(secret, "[key]")
        if "**" in text or _distinctive_pieces(secret).search(text):
            text = _TOKEN.sub(partial(_mask_word, secret), text)
    return text


def _mask_word(secret: str, found: re.Match[str]) -> str:
    word = found[0]
    is_starred = "**" in word and (word.startswith(secret[:3]) or secret[-4:] in word)
    return "[key]" if is_starred or _distinctive_pieces(secret).search(word) else word


@lru_cache(maxsize=256)
def _distinctive_pieces(secret: str) -> re.Pattern[str]:
    pieces = (piece for piece in _pieces_of([secret]) if not _WORDS.fullmatch(piece))
    return re.compile("|".join(map(re.escape, [secret, *pieces])))


def _pieces_of(secrets: Iterable[str]) -> set[str]:
    return {
        secret[at : at + _KEY_PIECE]
        for secret in secrets
        for at in range(max(1, len(secret) - _KEY_PIECE + 1))
    }


def without_secrets(text: str, secrets: Iterable[str]) -> str:
    """A text on one line, without any word that has part of a secret."""
    pieces, words = _pieces_of(secrets), text.split()
    return " ".join("[key]" if any(piece in word for piece in pieces) else word for word in words)
