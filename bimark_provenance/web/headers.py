"""Read the headers that both servers understand."""

from starlette.datastructures import Headers


def bearer_of(headers: Headers) -> str:
    """The token in the ``Authorization`` header, if any."""
    scheme, _, bearer = headers.get("authorization", "").partition(" ")
    return bearer.strip() if scheme.lower() == "bearer" else ""
