"""What a model can learn about the LangGraph node that is calling it.

LangGraph has no public interface for this, so each function reads private parts of a node's config.
Check the tests of agents when LangGraph is upgraded.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakValueDictionary

from langchain_core.runnables import RunnableConfig

from bimark_provenance.errors import SharedCacheWarning
from bimark_provenance.langchain.identity import GROUP_KEY

#: The managed value through which an agent's nodes find its ``ProvenanceMiddleware``.
AGENT_KEY = "bimark_agent"

#: For each such value, the function that reads user and tenant from the runtime context.
IDENTITY_READERS: WeakValueDictionary[str, Callable[[Any], dict[str, Any]]] = WeakValueDictionary()


def agent_identity(config: RunnableConfig) -> Mapping[str, Any]:
    """The user, tenant and group of the agent around this call, by their metadata keys.

    It is empty unless the call is inside an agent that has the middleware.
    """
    node = config.get("configurable", {})
    if (read := node.get("__pregel_read")) is None:
        return {}
    # Until the middleware's own hook has run, the state holds the group of the run before.
    starting = str(config.get("metadata", {}).get("langgraph_node")).endswith(".before_agent")
    try:
        values = read([AGENT_KEY] if starting else [AGENT_KEY, GROUP_KEY])
    except KeyError:
        return {}
    identify = IDENTITY_READERS.get(values.pop(AGENT_KEY, ""))
    return identify(node["__pregel_runtime"].context) | values if identify else {}


def warn_of_node_cache(config: RunnableConfig) -> None:
    """A cached node runs for the first user only, so this is the one chance to say so."""
    call = config.get("configurable", {}).get("__pregel_call")
    reference = next(iter(getattr(call, "args", ())), None)
    task = reference() if callable(reference) else None
    if getattr(task, "cache_key", None) is not None:
        warnings.warn(
            f"The node {getattr(task, 'name', '')!r} has a cache_policy. LangGraph will hand this "
            "reply to whoever next sends the same input, and an audit of it will name the first "
            "user. Remove the policy, or make the user and the tenant part of its key.",
            SharedCacheWarning,
            stacklevel=2,
        )
