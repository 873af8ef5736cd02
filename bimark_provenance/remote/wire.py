"""The recorder protocol as JSON. A writer builds these, and the server checks them."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bimark_provenance.base.canonical import from_base64, to_base64
from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import InputError
from bimark_provenance.keys import PackedLayout, Scheme, Secret
from bimark_provenance.keys.mark import Mark
from bimark_provenance.passages.kept import MOST_STORED_CANDIDATES
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording import Draft, Outcome
from bimark_provenance.recording.server_check import Api, ServerCheck, ServerFigures, Unbounded
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.records.recorder import Marking
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf, Profile

PREFIX = "/v1/writer/"
#: A large vocabulary takes 35 MB before it is compressed.
MAX_BYTES, MAX_TOKENIZER_BYTES = 64 * 2**20, 128 * 2**20
#: The status of a start whose tokenizer has to be sent first.
UNKNOWN_TOKENIZER = 428

_M = TypeVar("_M", bound="Message")


class Message(BaseModel):
    """A request's body. Unknown fields are refused, so that nothing is dropped unnoticed."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    def __repr_args__(self) -> list[Any]:
        return []


def parse(kind: type[_M], body: bytes) -> _M:
    """Read and validate a message. No error quotes a value."""
    try:
        return kind.model_validate(json.loads(body))  # Pydantic's parser refuses lone surrogates.
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{str(next(iter(first['loc']), 'body'))[:80]!r}: {first['msg']}"
    except (ValueError, RecursionError):
        problem = "it is not JSON"
    raise InputError(f"The server cannot read this request ({problem}).")


class Settings(Message):
    """How a writer marks, and the most that it wants kept."""

    profile: Json
    packed: Json | None
    keep: Keep | None

    @staticmethod
    def of(marking: Marking, keep: Keep | None) -> Json:
        """The settings as JSON values."""
        packed = marking.packed and asdict(marking.packed)
        return {"profile": marking.profile.to_dict(), "packed": packed, "keep": keep}

    def marking(self) -> Marking:
        """Parse the settings. Any that ``Provenance.open`` would refuse raise ``InputError``."""
        try:
            form = PackedLayout(**self.packed) if self.packed else None
            if any(type(value) is not int for value in (self.packed or {}).values()):
                raise TypeError
            return Marking.of(Profile.from_dict(self.profile), form or "tag", None)
        except TypeError:
            raise InputError("The server cannot read this packed layout.") from None


class Start(Message):
    """A ``Draft``, with its tokenizer's digest. A retry has the same ``request_id``."""

    settings: Settings
    request_id: str
    tokenizer: str | None
    model_id: str
    user_id: str | None
    prompt: str
    unmarked_reason: str | None
    sampling: Json
    prompt_tokens: int | None
    run_id: str | None
    group_id: str | None
    conversation_id: str | None
    tags: Json

    def draft(self, tokenizer: StoredTokenizer | None) -> Draft:
        """The draft, given the tokenizer that the digest names."""
        fields: Json = vars(self) | {"tokenizer": tokenizer}
        del fields["settings"], fields["request_id"]
        return Draft(**fields)


class Figures(Message):
    """``ServerFigures``, with only the id of the probe."""

    check: str | None
    unbounded_reason: Unbounded | None
    misfit: tuple[float, ...]


class Output(Message):
    """An ``Outcome``. The levels and ceilings of each step are in hexadecimal."""

    settings: Settings
    record_id: str
    text: str
    tool_call_text: str
    completion_tokens: int | None
    finish_reason: str
    draws: list[Annotated[int, Field(ge=0, lt=2**16)]]
    odds: list[tuple[str, tuple[str, ...], str, int, str]]
    prompt: str
    server: Figures | None

    @staticmethod
    def of(outcome: Outcome) -> Json:
        """An outcome as JSON values. The caller adds ``settings`` and ``record_id``."""
        server = outcome.server
        return vars(outcome) | {
            "draws": list(map(int, outcome.draws)),
            "odds": [(a, b, c.hex(), int(d), e.hex()) for a, b, c, d, e in outcome.odds],
            "server": server and vars(server) | {"check": server.check and server.check.id},
        }

    def outcome(self, check: ServerCheck | None) -> Outcome:
        """The outcome, given the probe that ``server.check`` names."""
        fields: Json = vars(self) | {"odds": self._steps()}
        del fields["settings"], fields["record_id"]
        if self.server is not None:
            reason, misfit = self.server.unbounded_reason, self.server.misfit
            fields["server"] = ServerFigures(check=check, unbounded_reason=reason, misfit=misfit)
        return Outcome(**fields)

    def _steps(self) -> list[Step]:
        """Odds that could not be read back would fail every audit that met them."""
        malformed, unhex = InputError("The odds of this output are malformed."), bytes.fromhex
        try:
            steps = [Step(a, b, unhex(c), d, unhex(e)) for a, b, c, d, e in self.odds]
        except ValueError:
            raise malformed from None
        has_ceilings = bool(steps and steps[0].ceilings)
        for text, candidates, levels, drawn, ceilings in steps:
            count = len(candidates)
            if (
                not 0 <= drawn <= count <= MOST_STORED_CANDIDATES
                or len(levels) != count + 1
                or len(ceilings) != has_ceilings * len(levels)
                or (drawn < count and candidates[drawn] != text)
            ):
                raise malformed
        return steps


class Served(Message):
    """A ``ServedModel``."""

    settings: Settings
    server: str
    model: str
    api: Api


class NewTokenizer(Message):
    """A tokenizer's definition, compressed with zlib and in base64."""

    definition: str


class AppToken(Message):
    """What a client of the gateway presented."""

    token: str


class Ids(Message):
    """Ids that an upstream gave. To add them, name the ``server`` that did."""

    ids: list[str]
    server: str | None = None


def mark_to_json(mark: Mark, watermark_subkey: Secret) -> Json:
    """Both secrets are narrowed to the mark's scheme, and so to one tenant."""
    return {
        "scheme": mark.scheme.to_dict(),
        "key": to_base64(mark.scheme.secret(watermark_subkey).reveal()),
        "ticket": to_base64(mark.scheme.secret(mark.ticket_secret).reveal()),
        "message": None if mark.message is None else f"{mark.message:x}",
        "keeps_draws": mark.keeps_draws,
        "keeps_odds": mark.keeps_odds,
    }


def mark_from_json(given: Json, prfs: dict[str, Prf]) -> Mark:
    """``prfs`` keeps one PRF for each key, which lets the rows of a batch be marked together."""
    scheme, key = Scheme.from_dict(given["scheme"]), given["key"]
    return Mark(
        scheme,
        prfs.get(key) or prfs.setdefault(key, Prf(from_base64(key), scheme.profile)),
        None if given["message"] is None else int(given["message"], 16),
        Secret(from_base64(given["ticket"])),
        given["keeps_draws"],
        given["keeps_odds"],
        ticket_is_for_scheme=True,
    )
