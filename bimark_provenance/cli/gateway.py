"""``bimark gateway``."""

from __future__ import annotations

import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from bimark_provenance.gateway.routing import Source

_MARKED_OPTIONS = {"base_url", "chat_template", "engine", "model_kwargs"}
_UPSTREAM_OPTIONS = {"allow_routes", "chat_only"}


def gateway(
    config: Annotated[
        Path | None,
        Option(exists=True, dir_okay=False, help="A TOML file of upstreams and marked models."),
    ] = None,
    upstream: Annotated[
        list[str] | None,
        Option(
            help=f"Record this OpenAI-style server, with no mark (key in {options.UPSTREAM_KEY})."
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        Option(
            help="A hub id, a folder, a .gguf file or 'demo', which is the default. With "
            "--upstream, the only one of its models to serve."
        ),
    ] = None,
    engine: options.Engine = "transformers",
    model_id: Annotated[str | None, Option(help="Its name for clients and in records.")] = None,
    model_kwargs: Annotated[
        str, Option(help='For loading a local model, as JSON such as {"device_map": "auto"}.')
    ] = "{}",
    base_url: options.BaseUrl = None,
    chat_template: Annotated[
        Path | None,
        Option(exists=True, dir_okay=False, help="A Jinja file to use instead of the model's."),
    ] = None,
    allow_route: Annotated[
        list[str] | None,
        Option(help="Pass this route of the upstream's too, such as 'files', with no record."),
    ] = None,
    chat_only: Annotated[
        bool, Option("--chat-only", help="Ask the upstream for Responses by chat completions.")
    ] = False,
    host: options.Host = "127.0.0.1",
    port: options.Port = 8760,
    user_header: Annotated[
        str | None, Option(help="A header that names the user, such as X-OpenWebUI-User-Id.")
    ] = None,
    on_missing_user: Annotated[
        Literal["anonymous", "refuse"], Option(help="For a request that names no user.")
    ] = "anonymous",
    on_greedy: Annotated[
        Literal["warn", "refuse"], Option(help="For temperature 0, which cannot be marked.")
    ] = "warn",
    temperature: options.Temperature = None,
    top_k: options.TopK = None,
    top_p: options.TopP = None,
    max_tokens: Annotated[
        int | None, Option(min=1, help="The longest reply. For a marked model, 4096.")
    ] = None,
    max_mib: Annotated[
        float | None, Option(min=0.001, help="The largest request: 4, or 32 for an upstream.")
    ] = None,
    max_requests: Annotated[
        int | None,
        Option(min=1, help="Replies being written or waiting: 128, or 512 for an upstream."),
    ] = None,
    batch_size: Annotated[int, Option(min=1, help="Replies in one batch on transformers.")] = 32,
    timeout: Annotated[float, Option(min=0.1, help="Seconds that a reply may take.")] = 600,
    client_timeout: options.ClientTimeout = 15,
    grace: Annotated[float, Option(min=0, help="Seconds that replies get after SIGTERM.")] = 10,
    profile: options.ProfileName = "coded",
) -> None:
    """Serve models through OpenAI's protocol. Replies are recorded, and marked if they can be."""
    with options.requires_extra("gateway"):
        from bimark_provenance.gateway.app import Gateway
        from bimark_provenance.gateway.callers import Callers
        from bimark_provenance.gateway.config import load_models, read_config
        from bimark_provenance.gateway.relay.upstream import Upstream
        from bimark_provenance.gateway.tracing import traced
        from bimark_provenance.web import connections

    if user_header is not None and not re.fullmatch(r"[\w-]+", user_header, re.ASCII):
        raise InputError(f"{user_header!r} is not the name of a header.")
    if (user_header or "").lower() == "authorization":
        raise InputError("--user-header cannot name the header that holds the app's token.")
    loading = options.json_object("--model-kwargs", model_kwargs, '{"n_ctx": 32768}')
    source_options = {
        "upstream": _last("--upstream", upstream),
        "model": _last("--model", model),
        "model_id": model_id,
        "engine": engine if engine != "transformers" else None,
        "model_kwargs": loading or None,
        "base_url": base_url,
        "chat_template": chat_template and str(chat_template),
        "allow_routes": allow_route or None,
        "chat_only": chat_only or None,
    }
    shared_options = {
        "temperature": temperature,
        "top_k": top_k,
        "top_p": top_p,
        "max_tokens": max_tokens,
        "max_mib": max_mib,
        "max_requests": max_requests,
        "timeout": timeout,
        "on_greedy": on_greedy,
        "batch_size": batch_size,
    }
    given, shared = _without_none(source_options), _without_none(shared_options)
    if config is not None and given:
        flag = next(iter(given)).replace("_", "-").replace("routes", "route")
        raise InputError(f"--config cannot go with --{flag}. Put that into the file.")
    sources = read_config(config, shared) if config else [_source_of(given | shared)]
    provenance = options.open_provenance(profile=profile)
    provenance.initialize()
    app = Gateway(sources, Callers(provenance, user_header, on_missing_user), grace)
    listener, url = connections.listen(host, port)
    upstreams = [source for source in sources if isinstance(source.backend, Upstream)]
    if len(upstreams) < len(sources):
        with terminal.spinner("Loading the model"):
            load_models(sources)

    terminal.say(f"Serving {', '.join(map(_describe_models, sources))} on {url}/v1")
    for source in upstreams:
        whose = f"The replies of {source.name!r}" if config else "Its replies"
        terminal.say(f"{whose} are recorded, and carry no watermark.")
    terminal.say("Make a token with `bimark tokens create NAME --role app`.")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("bimark_provenance.gateway").setLevel(logging.INFO)
    connections.server(traced(app), client_timeout, app.stop_soon).run([listener])


def _last(flag: str, given: list[str] | None) -> str | None:
    if given and len(given) > 1:
        terminal.say(
            f"{flag} was given {len(given)} times, and only the last counts. To serve several "
            "models, give --upstream without --model, or --config FILE.",
            "yellow",
            stderr=True,
        )
    return given[-1] if given else None


def _without_none(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _source_of(given: dict[str, Any]) -> Source:
    """The one source that the command's options describe. Typer has checked the values."""
    from bimark_provenance.gateway.config import MarkedEntry, UpstreamEntry

    url, model_id = given.pop("upstream", None), given.pop("model_id", None)
    variable = "VLLM_API_KEY" if url is None else options.UPSTREAM_KEY
    given["api_key_env"] = variable if os.environ.get(variable, "").strip() else None
    if url is None:
        if given.keys() & _UPSTREAM_OPTIONS:
            raise InputError("--allow-route and --chat-only need --upstream.")
        model = given.setdefault("model", "demo")
        return MarkedEntry.model_construct(name=model_id or model, **given).source(model_id)
    if given.keys() & _MARKED_OPTIONS:
        raise InputError(
            "--upstream cannot go with --base-url, --chat-template, --engine or --model-kwargs."
        )
    # Under another name, but without --model, the upstream's model has always been 'demo'.
    model = given.pop("model", model_id and "demo")
    models = {model_id or model: model} if model else None
    return UpstreamEntry.model_construct(name="upstream", url=url, models=models, **given).source()


def _describe_models(source: Source) -> str:
    if source.models is None:
        name = "the upstream" if source.name == "upstream" else repr(source.name)
        return f"every model of {name}"
    return ", ".join(map(repr, source.models))
