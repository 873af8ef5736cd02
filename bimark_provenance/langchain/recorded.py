"""What every recorded model shares: finding each call's user, on every path through LangChain."""

from __future__ import annotations

import uuid
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import aclosing, closing, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, cast

from langchain_core.callbacks import BaseCallbackManager
from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.language_models.chat_models import _ChatModelBinding
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatResult
from langchain_core.runnables import RunnableConfig, ensure_config
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, field_validator

from bimark_provenance.errors import InputError, PolicyError
from bimark_provenance.generation.caller import Caller, MissingUserPolicy
from bimark_provenance.langchain.fallbacks import RecordsReplies, warn_of_unrecorded
from bimark_provenance.langchain.graphs import agent_identity, warn_of_node_cache
from bimark_provenance.langchain.identity import (
    GROUP_KEY,
    TAGS_KEY,
    TENANT_KEY,
    USER_KEY,
    FromMetadata,
    Party,
    Run,
    name_of,
)
from bimark_provenance.provenance import Provenance

_LANGCHAINS_OWN_TAGS = ("seq:", "graph:", "map:", "branch:", "condition:", "retry:", "langsmith:")

_current_run: ContextVar[Run | None] = ContextVar("bimark_run", default=None)


@contextmanager
def _carrying(run: Run | None) -> Iterator[None]:
    token = _current_run.set(run)
    try:
        yield
    finally:
        _current_run.reset(token)


class Recorded(RecordsReplies, BaseModel):
    """The settings for recording."""

    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())

    provenance: Provenance | None = Field(default=None, exclude=True)
    """The registry. By default, ``Provenance.open()`` at the first call."""
    user_id: str | int | uuid.UUID | None = Field(default=None, exclude=True, repr=False)
    """The user of every call that names none."""
    tenant: str | int | uuid.UUID | None = Field(default=None, exclude=True, repr=False)
    """The tenant of every call that names none."""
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

    if not TYPE_CHECKING:  # Callers keep LangChain's own signatures.

        def invoke(self, input: Any, config: RunnableConfig | None = None, **kwargs: Any) -> Any:
            """Write one reply. Its record is committed first."""
            return super().invoke(input, self._pinned(config), **kwargs)

        async def ainvoke(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """:meth:`invoke` for asyncio."""
            return await super().ainvoke(input, self._pinned(config), **kwargs)

        def stream_events(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """Stream a reply as events."""
            return super().stream_events(input, self._pinned(config), **kwargs)

        def astream_events(
            self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
        ) -> Any:
            """:meth:`stream_events` for asyncio."""
            return super().astream_events(input, self._pinned(config), **kwargs)

        def with_fallbacks(self, fallbacks: Sequence[Any], **kwargs: Any) -> Any:
            """Put other models behind this one, with a warning for each that records nothing."""
            warn_of_unrecorded(fallbacks)
            return super().with_fallbacks(fallbacks, **kwargs)

    @property
    def _parties(self) -> tuple[Party, Party]:
        return (
            Party("user id", USER_KEY, self.user_id_from, self.user_id),
            Party("tenant", TENANT_KEY, self.tenant_from, self.tenant),
        )

    def _pinned(self, config: RunnableConfig | None) -> RunnableConfig:
        user, tenant = self._parties
        return tenant.pinned(user.pinned(config or {}))

    def _caller(self, manager: BaseRunManager | None) -> Caller:
        """Call this in the caller's own thread, where its context variables are."""
        run = Run.of(manager) if manager else _current_run.get() or Run(None, {}, ())
        metadata, node = run.metadata, ensure_config()
        warn_of_node_cache(node)
        agent, own = agent_identity(node), getattr(self, "metadata", None) or {}
        user_id, tenant = (party.of(metadata, own, agent) for party in self._parties)
        if user_id is None and self.on_missing_user == "refuse":
            key = self.user_id_from if isinstance(self.user_id_from, str) else "user_id"
            raise PolicyError(
                "The call names no user, and on_missing_user='refuse'. "
                f"Pass config={{'metadata': {{{key!r}: ...}}}}."
            )
        if self.provenance is None and self._default_provenance is None:
            self._default_provenance = Provenance.open()
        provenance = cast(Provenance, self.provenance or self._default_provenance)
        tags = metadata.get(TAGS_KEY) or {}
        if not isinstance(tags, Mapping):
            raise InputError(f"{TAGS_KEY} must be a mapping, such as {{'feature': 'support'}}.")
        labels = sorted({tag for tag in run.tags if not tag.startswith(_LANGCHAINS_OWN_TAGS)})
        return Caller(
            provenance=provenance.for_tenant(tenant) if tenant else provenance,
            user_id=user_id,
            run_id=str(run.id) if run.id else None,
            group_id=name_of("group id", agent.get(GROUP_KEY) or metadata.get(GROUP_KEY)),
            tags={**({"langchain": labels} if labels else {}), **tags},
        )


class _Binding(_ChatModelBinding):  # type: ignore[no-redef]
    """A recorded model with settings or tools, which still minds its fallbacks."""

    def with_fallbacks(self, fallbacks: Sequence[Any], **kwargs: Any) -> Any:
        warn_of_unrecorded(fallbacks)
        return super().with_fallbacks(fallbacks, **kwargs)


class RecordedChatModel(Recorded, BaseChatModel):
    """LangChain calls a chat model's ``_stream`` without a run manager, so this carries the run.

    The run is set only while LangChain's own code runs, never across a ``yield``. Streams that
    are read in turn by one thread therefore cannot see each other's user.
    """

    @property
    def model_name(self) -> str:
        """The name that records carry. Without it, agents expect ``model`` to be text."""
        return str(getattr(self, "model_id", ""))

    def bind(self, **kwargs: Any) -> _Binding:
        """Fix some arguments of every call."""
        return _Binding(bound=self, kwargs=kwargs, config={})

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
        config = ensure_config(self._pinned(given))
        run_id = config["run_id"] = config.get("run_id") or uuid.uuid4()
        parent = config.get("callbacks")
        parent = parent if isinstance(parent, BaseCallbackManager) else BaseCallbackManager([])
        metadata = (self.metadata or {}) | parent.inheritable_metadata | config["metadata"]
        tags = [*parent.inheritable_tags, *config["tags"], *(self.tags or ())]
        return config, Run(run_id, metadata, tags)
