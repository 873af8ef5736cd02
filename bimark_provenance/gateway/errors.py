"""Errors in OpenAI's shape, and which status each of ours gets."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Mapping
from typing import Any

from starlette.exceptions import HTTPException

from bimark_provenance.errors import (
    BiMarkError,
    InputError,
    KeyringError,
    PolicyError,
    PromptTooLongError,
    RegistryError,
)

REGISTRY_UNAVAILABLE = "registry_unavailable"
_TOO_LONG = "context_length_exceeded"

log = logging.getLogger("bimark_provenance.gateway")


class RequestError(BiMarkError):
    """What a client is told. ``param`` names the part of its request that is at fault."""

    def __init__(
        self,
        status: int,
        message: str,
        code: str | None = None,
        param: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.param = status, code, param
        self.headers = dict(headers or {})

    def to_dict(self) -> dict[str, Any]:
        """What OpenAI's clients find under ``error``."""
        kind = "rate_limit_error" if self.status == 429 else "invalid_request_error"
        return {
            "message": str(self),
            "type": "server_error" if self.status >= 500 else kind,
            "param": self.param,
            "code": self.code,
        }


def invalid(param: str | None, message: str) -> RequestError:
    """A value that makes no sense."""
    return RequestError(400, message, "invalid_value", param)


def unsupported(param: str, why: str = "") -> RequestError:
    """A parameter that OpenAI may take, and that cannot be honoured here."""
    message = f"This gateway cannot honour {param!r}. {why or 'Leave it out.'}"
    return RequestError(400, message, "unsupported_parameter", param)


def model_not_found(message: str) -> RequestError:
    """A model that this client cannot use."""
    return RequestError(404, message, "model_not_found", "model")


def shutting_down() -> RequestError:
    """For a reply that is cut short because the gateway is being stopped."""
    message = "The gateway is shutting down. Send the request again."
    return RequestError(503, message, "shutting_down", headers={"retry-after": "1"})


def client_gone() -> RequestError:
    """For a client that has disconnected. Its status is the one that nginx logs for that."""
    return RequestError(499, "The client closed the connection.")


def to_request_error(error: BaseException) -> RequestError:
    """What to tell the client. Causes that name paths or hosts go to the log instead."""
    if isinstance(error, RequestError):
        return error
    if isinstance(error, HTTPException):
        code = "request_too_large" if error.status_code == 413 else None
        return RequestError(error.status_code, error.detail, code, headers=error.headers)
    if isinstance(error, PromptTooLongError):
        # LangChain trims a conversation only if it finds the code in the message.
        suffix = f" ({_TOO_LONG})"
        return RequestError(400, str(error).removesuffix(suffix) + suffix, _TOO_LONG)
    if isinstance(error, InputError | PolicyError):
        return invalid(None, str(error))
    if not isinstance(error, BiMarkError):
        # Its message could quote a prompt, so only its traceback is logged.
        log.error("%s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
        return RequestError(500, "Something went wrong on the gateway.", "internal_error")
    log.error("%s", error)
    if isinstance(error, RegistryError | KeyringError):
        message = "The reply cannot be recorded right now. The gateway's log has the cause."
        return RequestError(503, message, REGISTRY_UNAVAILABLE)
    message = "The model could not write the reply. The gateway's log has the cause."
    return RequestError(502, message, "model_failed")
