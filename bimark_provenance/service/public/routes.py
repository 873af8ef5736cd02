"""The public page and its API, as an application of their own that has no other route."""

import base64
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse, Response
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from bimark_provenance.audit import public
from bimark_provenance.audit.signed import detector_id
from bimark_provenance.base.canonical import utf8
from bimark_provenance.documents.advice import without_advice
from bimark_provenance.errors import InputError
from bimark_provenance.keys.signing import PublicKeys, signing_algorithm
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.public import limits
from bimark_provenance.service.public.detector import PublicDetector
from bimark_provenance.service.public.guard import PublicGuard
from bimark_provenance.service.public.pages import error_response, page
from bimark_provenance.service.responses import json_response
from bimark_provenance.service.uploads import FILE_BODY, read_form
from bimark_provenance.version import VERSION
from bimark_provenance.web.visitors import TrustedProxies

_ANSWERS: dict[public.Answer, str] = {
    "ours": "All or part of the text is this system's output. It may have been changed since.",
    "not_found": "That could not be shown. It does not mean that a person wrote the text.",
    "inconclusive": "As not_found, where the text is too short or part of the file was not read.",
}


class Submission(BaseModel):
    """A text to check. It is not kept."""

    text: str


class Answer(BaseModel):
    """Whether the text is shown to be ours."""

    answer: public.Answer = Field(description=" ".join(map(": ".join, _ANSWERS.items())))
    meaning: str
    reading: dict[str, Any] | None = Field(None, description="What was and was not read of a file.")
    signed: str = Field(description="All of this and the text's hash as a JWS.")


# FastAPI would run a plain function on the threads that auditors use.
async def _detector(request: Request) -> PublicDetector:
    detector: PublicDetector = request.app.state.detector
    return detector


Detector = Annotated[PublicDetector, Depends(_detector)]


def public_app(detector: PublicDetector, proxies: TrustedProxies, metrics: Metrics) -> FastAPI:
    """The application that answers the requests under the public prefix."""
    settings = detector.settings
    app = FastAPI(
        title="Was this written by our AI?",
        version=VERSION,
        openapi_url=f"{settings.prefix}/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,  # Behind a proxy, its absolute address may be wrong.
    )
    app.state.detector = detector
    routes = APIRouter(prefix=settings.prefix)
    routes.get("", include_in_schema=False)(redirect_to_form)
    routes.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)(show_form)
    routes.post("/", include_in_schema=False)(check_form)
    routes.post("/v1/check", response_model=Answer)(check_text)
    if settings.files:
        routes.post("/v1/check/file", response_model=Answer, openapi_extra=FILE_BODY)(check_file)
    routes.get("/v1/public-keys")(public_keys)
    routes.get("/v1/detector")(describe)
    app.include_router(routes)
    app.add_middleware(PublicGuard, detector, proxies, metrics)
    app.add_middleware(
        CORSMiddleware,
        allow_origins=settings.origins,
        allow_methods=["GET", "POST"],
        expose_headers=["retry-after"],
    )

    @app.exception_handler(InputError)
    async def bad_input(request: Request, error: InputError) -> Response:
        return error_response(request, settings, HTTPException(400, without_advice(str(error))))

    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        return error_response(request, settings, error)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> Response:
        message = 'Send {"text": "..."} with the content type application/json.'
        return error_response(request, settings, HTTPException(422, message))

    return app


async def redirect_to_form(detector: Detector) -> Response:
    """The prefix without its last slash."""
    return RedirectResponse(f"{detector.settings.prefix}/")


async def show_form(detector: Detector) -> Response:
    """Ask for a text."""
    return page(detector.settings, "form.html", message=None, text="")


async def check_form(request: Request, detector: Detector) -> Response:
    """Show the answer."""
    form = await read_form(request, max_files=1)
    text = request.state.text = form.fields.get("text", "")
    if (file := next((upload for _, upload in form.files), None)) is None:
        answer = await detector.check_text(request.state.visitor, text)
    elif text.strip():
        raise InputError("Paste a text or choose a file, but not both.")
    else:
        answer = await detector.check_file(request.state.visitor, file.data, file.name)
    return page(
        detector.settings,
        "answer.html",
        answer=answer,
        file_name=file and file.name,
        text=text,
        text_base64=base64.b64encode(utf8(text)).decode(),
        bound=detector.false_match_bound,
    )


async def check_text(request: Request, submission: Submission, detector: Detector) -> Response:
    """Check a text."""
    return json_response(await detector.check_text(request.state.visitor, submission.text))


async def check_file(request: Request, detector: Detector, name: str = "") -> Response:
    """Check a file, sent as the body. Its name helps to tell its format."""
    return json_response(
        await detector.check_file(request.state.visitor, await request.body(), name)
    )


async def public_keys(detector: Detector) -> Response:
    """The JSON Web Key Set that checks signed answers. A revoked key has `revoked_at`."""
    return json_response(PublicKeys.of(await detector.keyring()).jwks)


async def describe(detector: Detector) -> Response:
    """What this detector is, what its answers mean, and its routes and limits."""
    settings, api = detector.settings, f"{detector.settings.prefix}/v1"
    return json_response(
        {
            "type": "bimark.detector-description.v1",
            "id": detector_id(await detector.keyring()),
            "operator": settings.name,
            "software": f"bimark-provenance {VERSION}",
            "techniques": ["watermark", "passage"],
            "answers": _ANSWERS,
            "false_match_bound": detector.false_match_bound,
            "keeps_text": False,
            "signature": {
                "format": "JWS",
                "algorithm": signing_algorithm(),
                "type": public.PUBLIC_ANSWER,
            },
            "routes": {
                "page": f"{settings.prefix}/",
                "check": f"{api}/check",
                "check_file": f"{api}/check/file" if settings.files else None,
                "public_keys": f"{api}/public-keys",
                "openapi": f"{api}/openapi.json",
            },
            "limits": {
                "characters": limits.MAX_CHARACTERS,
                "words": limits.MAX_WORDS,
                "file_bytes": limits.MAX_FILE_BYTES if settings.files else None,
                "checks_per_minute": settings.checks_per_minute,
                "checks_per_day": settings.checks_per_minute * limits.DAILY_FACTOR,
            },
        }
    )
