"""Which headers cross the gateway, in each direction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from bimark_provenance.gateway.client import HeaderList
from bimark_provenance.gateway.relay.upstream import Upstream

# Any other header may name the user, or steer a cache or a router that tenants share.
_FORWARDED = {"accept", "content-type", "user-agent", "openai-beta", "anthropic-beta"}
_FORWARDED |= {"anthropic-version", "http-referer", "x-title", "x-request-id", "traceparent"}
#: These are about one connection, or hold a secret of the gateway's.
NEVER_FORWARDED = {
    *("authorization", "proxy-authorization", "host", "content-length", "content-encoding"),
    *("connection", "keep-alive", "transfer-encoding", "te", "trailer", "upgrade", "expect"),
    "accept-encoding",
}
_NOT_RETURNED = NEVER_FORWARDED | {
    *("date", "server", "alt-svc", "strict-transport-security", "proxy-authenticate"),
    *("set-cookie", "www-authenticate", "openai-organization", "openai-project"),
    *("cache-control", "etag", "expires", "content-md5", "content-digest"),
}
_NOT_RETURNED_PREFIXES = ("access-control-", "x-bimark-")


def for_upstream(given: Mapping[str, str], upstream: Upstream) -> dict[str, str]:
    """The client's headers that are forwarded."""
    names = (_FORWARDED | upstream.pass_headers) - NEVER_FORWARDED
    return {name: value for name, value in given.items() if name in names and value.isascii()}


def for_client(given: Iterable[tuple[bytes, bytes]], upstream: Upstream) -> HeaderList:
    """The upstream's headers that come back."""
    pairs = ((name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in given)
    return [
        (name, upstream.mask_key(value.strip()))
        for name, value in pairs
        if name not in _NOT_RETURNED and not name.startswith(_NOT_RETURNED_PREFIXES)
    ]
