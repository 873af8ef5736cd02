"""Put the service together."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import timedelta
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from bimark_provenance.backends.choose import Engine, load_assist
from bimark_provenance.backends.embedding import load_embedder
from bimark_provenance.documents.limits import MAX_FILE_BYTES
from bimark_provenance.errors import InputError, NotFoundError, PolicyError
from bimark_provenance.provenance import Provenance
from bimark_provenance.reports.evaluation import load_evaluation
from bimark_provenance.service import api
from bimark_provenance.service.guard import HEALTH_CHECKS, TokenGuard
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.public.detector import PublicDetector
from bimark_provenance.service.public.guard import PublicRouting
from bimark_provenance.service.public.routes import public_app
from bimark_provenance.service.public.settings import PublicPage
from bimark_provenance.service.responses import TOKEN
from bimark_provenance.service.site import check, records, sign_in, verify
from bimark_provenance.service.site.rendering import error_response
from bimark_provenance.service.uploads import MAX_ROWS
from bimark_provenance.service.writers import WriterRoutes
from bimark_provenance.version import VERSION
from bimark_provenance.web.limits import ConcurrencyLimit, RateLimit, ReservedThreads
from bimark_provenance.web.visitors import TrustedProxies

# Each may take up to the readers' cap on memory.
_FILES_READ_AT_ONCE = 4


def create_app(
    provenance: Provenance,
    *,
    max_bytes: int = MAX_FILE_BYTES,
    requests_per_minute: int = 60,
    max_requests: int = 64,
    evaluations: Sequence[Path] = (),
    assist: str | None = None,
    engine: Engine = "transformers",
    by_meaning: bool = False,
    sign_in_file: Path | None = None,
    session_hours: float = 8,
    open_metrics: bool = False,
    public: PublicPage | None = None,
    trusted_proxies: Sequence[str] = (),
) -> FastAPI:
    """The ASGI application. It seals the ledger when its server shuts down.

    Args:
        provenance: The registry. Each token chooses its own tenant.
        max_bytes: The largest request body.
        requests_per_minute: For each token, in this process.
        max_requests: How many requests are worked on at once. Any more get 503.
        evaluations: Results of ``bimark eval`` to attach to reports.
        assist: A local model that assists every audit by an auditor, as in ``Provenance.audit``.
        engine: What runs it.
        by_meaning: Whether those audits search by meaning too.
        sign_in_file: A TOML file that names an OpenID Connect provider, and its groups' roles.
        session_hours: How long someone stays signed in to the site.
        open_metrics: Serve ``/metrics`` without a token, as the gateway does.
        public: Also serve a page and an API at which anyone can ask whether a text is ours.
        trusted_proxies: The addresses or networks whose ``X-Forwarded-For`` names the client.
    """
    if provenance._remote is not None:
        raise PolicyError(
            "This process only records, through another server, and has no keyring to serve with. "
            "Unset BIMARK_SERVER_URL."
        )
    provenance.check()
    for path in evaluations:
        load_evaluation(path)
    proxies = TrustedProxies(trusted_proxies)
    detector = PublicDetector(provenance, public) if public else None
    identity_provider = None
    if sign_in_file is not None:
        from bimark_provenance.service.site.oidc import IdentityProvider

        identity_provider = IdentityProvider(Path(sign_in_file))
    # A model that cannot be loaded should stop the server now.
    rewrite_options = {
        "assist": assist and load_assist(assist, engine),
        "by_meaning": by_meaning and load_embedder(),
    }

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        if detector:
            await run_in_threadpool(detector.start)
        yield
        if detector:
            await run_in_threadpool(detector.stop)
        # uvicorn then raises the signal that stopped it again, so no exit handler runs.
        await run_in_threadpool(provenance.close)

    # The interactive documentation would load scripts from other sites.
    app = FastAPI(
        title="bimark-provenance", version=VERSION, docs_url=None, redoc_url=None, lifespan=lifespan
    )
    app.state.provenance, app.state.evaluations = provenance, evaluations
    app.state.rewrite_options, app.state.identity_provider = rewrite_options, identity_provider
    app.state.session_lifetime = timedelta(hours=session_hours)
    app.state.file_readers = ConcurrencyLimit(_FILES_READ_AT_ONCE)
    app.state.row_rate = RateLimit(requests_per_minute, burst=MAX_ROWS)
    metrics, health_checks = Metrics(provenance.server_checks), ReservedThreads()
    app.add_middleware(
        TokenGuard,
        provenance,
        metrics,
        proxies,
        max_bytes=max_bytes,
        requests_per_minute=requests_per_minute,
        max_requests=max_requests,
        open_metrics=open_metrics,
    )
    app.add_middleware(WriterRoutes, provenance, metrics)
    routers = [part.router for part in (api, sign_in, records, check, verify)]
    for router in routers:
        app.include_router(router)
    if detector:
        _require_free_prefix(detector.settings, routers)
        for_visitors = public_app(detector, proxies, metrics)
        app.add_middleware(PublicRouting, for_visitors, detector.settings)

    @app.get("/health")
    async def health() -> dict[str, str]:
        """200 if the registry is reachable and the keyring reads it, or else 503. No token."""
        await health_checks.run(provenance.check)
        return {"status": "ok"}

    @app.get("/live")
    async def live() -> dict[str, str]:
        """200 while the process runs. No token."""
        return {"status": "ok"}

    @app.get("/ready")
    async def ready() -> dict[str, str]:
        """As `/health`, and also 503 if this server's key has been revoked. No token."""
        await health_checks.run(provenance.check)
        await health_checks.run(provenance.initialize)
        return {"status": "ready"}

    @app.get("/metrics")
    def prometheus(request: Request) -> Response:
        """Request counts and times, for Prometheus: the token's tenant's, or all for a monitor."""
        return Response(metrics.text_for(request.scope.get(TOKEN)), media_type=CONTENT_TYPE_LATEST)

    app.exception_handler(HTTPException)(error_response)

    @app.exception_handler(InputError)
    def bad_input(request: Request, error: InputError) -> Response:
        status = 404 if isinstance(error, NotFoundError) else 400
        return error_response(request, HTTPException(status, str(error)))

    @app.exception_handler(RequestValidationError)
    def malformed(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]  # FastAPI's own answer would quote the submitted text.
        message = f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
        return error_response(request, HTTPException(422, message))

    return app


def _require_free_prefix(public: PublicPage, routers: Sequence[APIRouter]) -> None:
    """A proxy that passes on the prefix must not reach anything else."""
    paths = [getattr(route, "path", "") for router in routers for route in router.routes]
    taken = {path.split("/")[1] for path in (*paths, *HEALTH_CHECKS, "/metrics", "/openapi.json")}
    if (first := public.prefix.split("/")[1]) in taken:
        raise InputError(f"The service already uses /{first}. Choose another public prefix.")
