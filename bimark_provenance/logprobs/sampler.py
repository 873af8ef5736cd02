"""What a server may have done to its model's probabilities, for one request."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import InputError
from bimark_provenance.recording.server_check import Api, Unbounded

Order = Literal["temperature first", "temperature last", "either"]

#: A probe cannot rule out a temperature that is this share of the stated one.
MIN_TEMPERATURE_RATIO = 0.95
#: Servers list up to 20, but the last few add a third to the work and a hundredth to the evidence.
CANDIDATES = 14

_MAX_POWER = 100.0
_NOTICED_PENALTY = 1.1  # A probe shows whether one of this size is applied.
_SETTINGS = {
    *("temperature", "top_k", "top_p", "min_p", "presence_penalty", "frequency_penalty"),
    *("repeat_penalty", "repeat_last_n", "repetition_penalty"),
}
_OLLAMA_V1_SETTINGS = {"temperature", "top_p", "presence_penalty", "frequency_penalty"}
# Neither these nor the messages change how a token is chosen from the model's probabilities.
_IRRELEVANT_FIELDS = {
    *("model", "messages", "input", "instructions", "previous_response_id", "conversation"),
    *("stream", "stream_options", "n", "stop", "logprobs", "top_logprobs", "include", "seed"),
    *("max_tokens", "max_completion_tokens", "max_output_tokens", "truncation", "truncate"),
    *("tools", "tool_choice", "parallel_tool_calls", "max_tool_calls", "context_management"),
    *("reasoning", "reasoning_effort", "think", "verbosity", "chat_template_kwargs", "modalities"),
    *("user", "safety_identifier", "metadata", "store", "service_tier", "priority", "keep_alive"),
    *("prompt_cache_key", "prompt_cache_retention", "prompt_cache_options", "cache_prompt"),
    *("cache_salt", "text", "response_format", "options", "shift"),
    *("num_ctx", "num_predict", "num_keep", "num_batch", "num_gpu", "main_gpu", "num_thread"),
    *("use_mmap", "use_mlock", "numa", "low_vram", "mirostat_eta", "mirostat_tau"),
}
_GRAMMARS = {
    *("format", "grammar", "json_schema", "regex", "ebnf", "structured_outputs"),
    *("guided_json", "guided_regex", "guided_choice", "guided_grammar"),
}
_BIASES = {"logit_bias", "bad_words", "allowed_token_ids", "min_tokens", "ignore_eos"}
#: Other samplers, each with the value at which it does nothing.
NEUTRAL_VALUES: Json = {
    **dict.fromkeys(("typical_p", "tfs_z"), 1),
    **dict.fromkeys(("mirostat", "dry_multiplier", "xtc_probability", "dynatemp_range"), 0),
    **dict.fromkeys(("top_n_sigma", "adaptive_target"), -1),
}
#: These turn vLLM's and SGLang's own watermarks off, so a probe holds only for the values it had.
WATERMARK_SWITCHES = {"watermarking", "watermark"}
#: The names that count among a server's own defaults.
DEFAULT_NAMES = {*_SETTINGS, *NEUTRAL_VALUES, *_BIASES, "grammar"}


class UnboundedError(Exception):
    """A reply can have no bound."""

    def __init__(self, reason: Unbounded) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class Behaviour:
    """What a probe found out about one model on one server.

    Attributes:
        asked: How many candidates to ask for at each step.
        listed: How many the server then lists.
        takes_seed: Whether a request may have a seed.
        seeds_each: Whether several replies to a request with a seed still differ.
        switches: Those of ``WATERMARK_SWITCHES`` that the probe's requests had.
        software: The server's name and version, if it tells its settings.
        defaults: Those settings.
        rounding: The most that a logprob can be off by.
        tempered: Whether the temperature has been applied to the logprobs already.
        order: When the server truncates, if the probe bore out that it does so as its settings say.
            If it is None, any truncation is allowed for.
        penalises: Whether it lowers the odds of repeated tokens without being asked to.
        default_is_known: Whether a request without a temperature gets the stated one, or else 1.
            If not, any lower one is allowed for.
    """

    asked: int = CANDIDATES
    listed: int = CANDIDATES
    takes_seed: bool = True
    seeds_each: bool = True
    switches: Mapping[str, Any] = field(default_factory=dict)
    software: str | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    rounding: float = 1e-4
    tempered: bool = False
    order: Order | None = None
    penalises: bool = False
    default_is_known: bool = True


class Truncation(NamedTuple):
    """Which candidates may be drawn at all. A ``top_k`` of infinity keeps every one."""

    top_k: float = math.inf
    top_p: float = 1.0
    min_p: float = 0.0


#: Ordinary settings keep at least what this does.
_USUAL_TRUNCATION = Truncation(top_k=10, top_p=0.8, min_p=0.1)


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Every distribution that the server may have drawn from.

    Attributes:
        powers: The least and the most that the listed probabilities were raised to.
        cut_powers: The same, at the time that they were truncated.
        loosest: Nothing beyond this truncation was drawn.
        tightest: Everything within this one could be.
        usual: The same, unless the server truncates much harder than is usual. No bound rests on
            that, and it only serves to notice a server that has changed.
        repetition: The most that repeated tokens' logits were divided by. Infinity if unknown.
        presence: The most that was taken off a repeated token's logit.
        frequency: The same, for each time that it was repeated.
        window: For how many tokens one counts as repeated.
        listed: How many candidates a step lists.
        rounding: The most that a logprob can be off by.
    """

    powers: tuple[float, float]
    cut_powers: tuple[float, float]
    loosest: Truncation
    tightest: Truncation
    usual: Truncation
    repetition: float
    presence: float
    frequency: float
    window: float
    listed: int
    rounding: float

    @property
    def penalises(self) -> bool:
        """Whether repeated tokens may be less likely than they are listed."""
        return self.window > 0 and (self.repetition > 1 or self.presence + self.frequency > 0)


def check_probe_fields(fields: Json) -> None:
    """Refuse more fields for a probe's requests if they would make it say nothing of others."""
    names = fields.keys() | (fields.get("options") or {}).keys()
    if others := sorted(names - (_IRRELEVANT_FIELDS - {"seed", "stop", "n"}) - WATERMARK_SWITCHES):
        raise InputError(f"A probe sets its own sampling, so it cannot be given {others[0]!r}.")


def sampler_of(request: Json, api: Api, behaviour: Behaviour) -> Sampler:
    """Work out what a request, as its caller wrote it, is sampled with.

    Raises:
        UnboundedError: Something shapes its reply that cannot be allowed for.
    """
    given, options = _without_nulls(request), _without_nulls(request.get("options") or {})
    switches = {name: given.pop(name) for name in WATERMARK_SWITCHES & given.keys()}
    # Only Ollama's own API has options, and it takes its settings from nowhere else.
    misplaced = (given if api == "ollama" else options).keys() & _SETTINGS
    if misplaced or switches != behaviour.switches:
        raise UnboundedError("unknown-setting")
    given |= options
    if given.get("n", 1) > 1 and not behaviour.seeds_each:
        raise UnboundedError("seeded")
    _require_plain_sampling({**behaviour.defaults, **given})
    asked = {name: _number(given[name]) for name in _SETTINGS & given.keys()}
    defaults, honoured = dict(behaviour.defaults), _SETTINGS - {"repetition_penalty"}
    if (behaviour.software or "").startswith("Ollama") and api != "ollama":
        defaults, honoured = defaults | {"temperature": 1.0, "top_p": 1.0}, _OLLAMA_V1_SETTINGS
    is_described = behaviour.software is not None and asked.keys() <= honoured
    settings = defaults | asked

    temperature = settings.get("temperature", 1.0)
    top_k = settings.get("top_k", 0)
    cut = Truncation(
        top_k if top_k > 0 else math.inf, settings.get("top_p", 1.0), settings.get("min_p", 0.0)
    )
    if temperature < 1e-3 or cut.top_k == 1 or cut.top_p <= 0 or cut.min_p >= 1:
        raise UnboundedError("greedy")
    power = 1.0 if behaviour.tempered else 1 / temperature
    is_known = "temperature" in asked or behaviour.default_is_known or behaviour.tempered
    powers = power, power / MIN_TEMPERATURE_RATIO if is_known else _MAX_POWER
    order = behaviour.order if is_described and is_known else None
    either = min(1.0, powers[0]), max(1.0, powers[1])
    usual = Truncation(
        min(cut.top_k, _USUAL_TRUNCATION.top_k),
        min(cut.top_p, _USUAL_TRUNCATION.top_p),
        max(cut.min_p, _USUAL_TRUNCATION.min_p),
    )

    repetition = _repetition(asked, defaults, behaviour, is_described)
    presence, frequency = (settings.get(f"{it}_penalty", 0.0) for it in ("presence", "frequency"))
    if min(presence, frequency) < 0:
        raise UnboundedError("bias")
    window = settings.get("repeat_last_n", -1) if is_described else -1
    scale = 1 / temperature if behaviour.tempered else 1.0
    return Sampler(
        powers=powers,
        cut_powers={"temperature first": powers, "temperature last": (1.0, 1.0)}.get(
            order or "either", either
        ),
        loosest=cut if order else Truncation(),
        tightest=cut if order else Truncation(top_k=1),
        usual=cut if order else usual,
        repetition=repetition,
        presence=presence * scale,
        frequency=frequency * scale,
        window=window if window >= 0 else math.inf,
        listed=behaviour.listed,
        rounding=behaviour.rounding,
    )


def _repetition(asked: Json, defaults: Json, behaviour: Behaviour, is_described: bool) -> float:
    wanted = [asked[name] for name in ("repeat_penalty", "repetition_penalty") if name in asked]
    if min([*wanted, defaults.get("repeat_penalty", 1)]) < 1:
        raise UnboundedError("bias")
    if is_described and not behaviour.tempered:
        stated = defaults.get("repeat_penalty", 1)
        own = (stated if stated > 1 else math.inf) if behaviour.penalises else 1.0
        own = stated if 1 < stated < _NOTICED_PENALTY else own
        return float(wanted[0] if wanted and own < math.inf else own)
    return math.inf if behaviour.penalises or max(wanted, default=1) > 1 else 1.0


def _require_plain_sampling(settings: Json) -> None:
    form = settings.get("response_format") or (settings.get("text") or {}).get("format") or {}
    forces_a_call = settings.get("tool_choice", "auto") not in ("auto", "none")
    if "seed" in settings and settings["seed"] != -1:
        raise UnboundedError("seeded")
    if form.get("type", "text") != "text" or forces_a_call or any(map(settings.get, _GRAMMARS)):
        raise UnboundedError("grammar")
    if any(map(settings.get, _BIASES)):
        raise UnboundedError("bias")
    others = settings.keys() - _IRRELEVANT_FIELDS - _SETTINGS - _GRAMMARS - _BIASES
    if any(name not in NEUTRAL_VALUES or settings[name] != NEUTRAL_VALUES[name] for name in others):
        raise UnboundedError("unknown-setting")


def _without_nulls(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def _number(value: object) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise UnboundedError("unknown-setting")
    return value
