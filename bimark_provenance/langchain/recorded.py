"""What every recorded model shares: finding each call's user, on every path through LangChain."""

from __future__ import annotations

import uuid
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, cast

from langchain_core.callbacks import BaseCallbackManager
from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatResult
from langchain_core.runnables import RunnableConfig, ensure_config
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, field_validator

from bimark_provenance.errors import InputError, PolicyError
from bimark_provenance.generation.caller import Caller, MissingUserPolicy
from bimark_provenance.provenance import Provenance

#: Metadata keys with a fixed meaning. ``ProvenanceMiddleware`` sets the first three.
USER_KEY = "bimark_user_id"
TENANT_KEY = "bimark_tenant"
GROUP_KEY = "bimark_group_id"
TAGS_KEY = "bimark_tags"

_LANGCHAINS_OWN_TAGS = ("seq:", "graph:", "map:", "branch:", "condition:", "retry:", "langsmith:")

FromMetadata = str | Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Run:
    """What LangChain knows about one call."""

    id: uuid.UUID | None
    metadata: Mapping[str, Any]
    tags: Sequence[str]

    @classmethod
    def of(cls, manager: BaseRunManager) -> Run:
        """LangChain lets a model's own metadata override the call's. For a user, the call wins."""
        return cls(manager.run_id, manager.metadata | manager.inheritable_metadata, manager.tags)


_current_run: ContextVar[Run | None] = ContextVar("bimark_run", default=None)


@contextmanager
def _carrying(run: Run | None) -> Iterator[None]:
    token = _current_run.set(run)
    try:
        yield
    finally:
        _current_run.reset(token)


class Recorded(BaseModel):
    """The settings for recording."""

    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())

    provenance: Provenance | None = Field(default=None, exclude=True)
    """The registry. By default, ``Provenance.open()`` at the first call."""
    user_id_from: FromMetadata = Field(default="user_id", exclude=True, repr=False)
    """The metadata key that holds the user id, or a function from the metadata to it."""
    tenant_from: FromMetadata = Field(default=TENANT_KEY, exclude=True, repr=False)
    """The same for the tenant. Without one, a call belongs to the registry's own tenant."""
    on_missing_user: MissingUserPolicy = "anonymous"
    """Whether a call without a user is recorded as anonymous or refused."""
    cache: Any = Field(default=False, exclude=True)
    """Always off: a cache would hand one user the text that is recorded as another's."""

    _default_provenance: Provenance | None = PrivateAttr(default=None)

    @field_validator("cache")
    @classmethod
    def _refuse_cache(cls, cache: object) -> bool:
        if cache is not None and cache is not False:
            raise InputError("A cache would hand one user the text recorded as another's.")
        return False

    def _caller(self, manager: BaseRunManager | None) -> Caller:
        """Call this in the caller's own thread, where its context variables are."""
        run = Run.of(manager) if manager else _current_run.get() or Run(None, {}, ())
        metadata = run.metadata
        user_id = _name("user id", metadata.get(USER_KEY)) or _read(
            "user id", self.user_id_from, run
        )
        if user_id is None and self.on_missing_user == "refuse":
            key = self.user_id_from if isinstance(self.user_id_from, str) else "user_id"
            raise PolicyError(
                "The call names no user, and on_missing_user='refuse'. "
                f"Pass config={{'metadata': {{{key!r}: ...}}}}."
            )
        if self.provenance is None and self._default_provenance is None:
            self._default_provenance = Provenance.open()
        provenance = cast(Provenance, self.provenance or self._default_provenance)
        tenant = _name("tenant", metadata.get(TENANT_KEY)) or _read("tenant", self.tenant_from, run)
        tags = metadata.get(TAGS_KEY) or {}
        if not isinstance(tags, Mapping):
            raise InputError(f"{TAGS_KEY} must be a mapping, such as {{'feature': 'support'}}.")
        labels = sorted({tag for tag in run.tags if not tag.startswith(_LANGCHAINS_OWN_TAGS)})
        return Caller(
            provenance=provenance.for_tenant(tenant) if tenant else provenance,
            user_id=user_id,
            run_id=str(run.id) if run.id else None,
            group_id=_name("group id", metadata.get(GROUP_KEY)),
            tags={**({"langchain": labels} if labels else {}), **tags},
        )


class RecordedChatModel(Recorded, BaseChatModel):
    """LangChain calls a chat model's ``_stream`` without a run manager, so this carries the run.

    The run is set only while LangChain's own code runs, never across a ``yield``. Streams that
    are read in turn by one thread therefore cannot see each other's user.
    """

    def stream(
        self,
        input: LanguageModelInput,
        config: RunnableConfig | None = None,
        *,
        stop: list[str] | None = None,
        **kwargs: Any,
    ) -> Iterator[AIMessageChunk]:
        """Stream a reply. Its record is committed before the first chunk."""
        config, run = self._prepare(config)
        with closing(cast(Any, super().stream(input, config, stop=stop, **kwargs))) as chunks:
            while True:
                with _carrying(run):
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                yield chunk

    async def astream(
        self,
        input: LanguageModelInput,
        config: RunnableConfig | None = None,
        *,
        stop: list[str] | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[AIMessageChunk]:
        """:meth:`stream` for asyncio."""
        config, run = self._prepare(config)
        async with aclosing(
            cast(Any, super().astream(input, config, stop=stop, **kwargs))
        ) as chunks:
            while True:
                with _carrying(run):
                    chunk = await anext(chunks, None)
                if chunk is None:
                    return
                yield chunk

    def _generate_with_cache(
        self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        with _carrying(run_manager and Run.of(run_manager)):
            return super()._generate_with_cache(messages, stop, run_manager, **kwargs)

    async def _agenerate_with_cache(
        self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        with _carrying(run_manager and Run.of(run_manager)):
            return await super()._agenerate_with_cache(messages, stop, run_manager, **kwargs)

    def _prepare(self, given: RunnableConfig | None) -> tuple[RunnableConfig, Run]:
        """The same run that LangChain's callback manager is about to be given."""
        config = ensure_config(given)
        run_id = config["run_id"] = config.get("run_id") or uuid.uuid4()
        parent = config.get("callbacks")
        parent = parent if isinstance(parent, BaseCallbackManager) else BaseCallbackManager([])
        metadata = (self.metadata or {}) | parent.inheritable_metadata | config["metadata"]
        tags = [*parent.inheritable_tags, *config["tags"], *(self.tags or ())]
        return config, Run(run_id, metadata, tags)


def _read(what: str, source: FromMetadata, run: Run) -> str | None:
    return _name(
        what, run.metadata.get(source) if isinstance(source, str) else source(run.metadata)
    )


def _name(what: str, value: object) -> str | None:
    if value is None or value == "":
        return None
    if isinstance(value, bool) or not isinstance(value, str | int | uuid.UUID):
        raise InputError(f"The {what} must be text, an int or a UUID, not {type(value).__name__}.")
    return str(value)
