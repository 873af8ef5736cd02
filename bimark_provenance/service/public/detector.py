"""Carry out the public page's checks, on threads of their own and without an event for each."""

from __future__ import annotations

import asyncio
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime
from typing import Any, Literal

from starlette.exceptions import HTTPException

from bimark_provenance.audit import public
from bimark_provenance.audit.auditor import run_audit
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.documents import Document, read_document
from bimark_provenance.errors import InputError, KeyringError, RegistryError
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.signing import sign
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.ledger.key_history import with_revocations
from bimark_provenance.registry.records.budget import DEFAULT_ALPHA
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.service.public.limits import (
    MAX_CHARACTERS,
    MAX_FILE_BYTES,
    MAX_WORDS,
    VisitorLimits,
)
from bimark_provenance.service.public.settings import PublicPage
from bimark_provenance.service.responses import log
from bimark_provenance.text.words import Words
from bimark_provenance.web.limits import Quota, ReservedThreads
from bimark_provenance.web.visitors import Visitor

_TEXTS_WAITING, _TEXTS_EACH = 16, 2
_FILES_WAITING, _FILES_EACH = 3, 1
_KEY_REQUESTS_WAITING = 32
_INDEX_SECONDS = 0.5


class PublicDetector:
    """However many visitors come, it runs one audit and reads one file at a time."""

    def __init__(self, provenance: Provenance, settings: PublicPage) -> None:
        self.settings, self.limits = settings, VisitorLimits(settings)
        #: In each tenant, a record can fit by chance, and so can the mark alone.
        self.false_match_bound = 2 * DEFAULT_ALPHA * len(settings.tenants)
        self._provenance = provenance
        self._tenants = [provenance.for_tenant(name) for name in settings.tenants]
        self._audit_thread = PerProcess(lambda: ThreadPoolExecutor(1))
        self._file_thread = PerProcess(lambda: ThreadPoolExecutor(1))
        self._texts = Quota(_TEXTS_WAITING, _TEXTS_EACH)
        self._files = Quota(_FILES_WAITING, _FILES_EACH)
        self._key_requests, self._key_threads = Quota(_KEY_REQUESTS_WAITING), ReservedThreads()
        self._run_id = PerProcess(lambda: secrets.token_hex(8))
        self._last_answered: date | None = None

    def start(self) -> None:
        """Log that the page is on, and warn of a tenant that may be misspelt."""
        for tenant in self._tenants:
            if not tenant.records(limit=1):
                log.warning(
                    "The public page answers for the tenant %r, which has no records.",
                    tenant.tenant,
                )
        self._log("started")

    def stop(self) -> None:
        """Log that the page is off."""
        self._log("stopped")

    async def keyring(self) -> Keyring:
        """The keyring, with every revocation."""
        with self._key_requests.holding():
            return await self._key_threads.run(self._keyring)

    async def check_text(self, visitor: Visitor, text: str) -> dict[str, Any]:
        """The answer, with its ``signed`` form."""
        if not text.strip():
            raise InputError("There is no text to check.")
        _require_short(text)
        return await self._check(visitor, Document(text))

    async def check_file(self, visitor: Visitor, data: bytes, name: str) -> dict[str, Any]:
        """The same for a file."""
        if not self.settings.files:
            raise InputError("This page does not take files. Paste the text instead.")
        if len(data) > MAX_FILE_BYTES:
            raise HTTPException(413, f"The file is larger than {MAX_FILE_BYTES // 2**20} MiB.")
        with self._files.holding(visitor.address):
            run = asyncio.get_running_loop().run_in_executor
            document = await run(self._file_thread(), read_document, data, name)
        _require_short(document.text)
        return await self._check(visitor, document)

    async def _check(self, visitor: Visitor, document: Document) -> dict[str, Any]:
        began, run = time.monotonic(), asyncio.get_running_loop().run_in_executor
        with self._texts.holding(visitor.address):
            self.limits.admit_work()
            sources, answer = await run(
                self._audit_thread(), self._answer, document, datetime.now(UTC)
            )
        if step := self.settings.answer_seconds:
            await asyncio.sleep(step - (time.monotonic() - began) % step)
        self.limits.admit_answer(visitor, document.text, sources)
        return answer

    def _answer(
        self, document: Document, asked_at: datetime
    ) -> tuple[set[public.Source], dict[str, Any]]:
        if len(Words(document.text)) > MAX_WORDS:
            raise _too_long(f"{MAX_WORDS:,} words")
        results = {
            tenant.tenant: run_audit(
                tenant._registry,
                document,
                technique="all",
                alpha=DEFAULT_ALPHA,
                load_assist=lambda: None,
                request=None,
                where=RecordFilter(),
                weak_leads=False,
                must_log=False,
                index_seconds=_INDEX_SECONDS,
                logged=False,
            )
            for tenant in self._tenants
        }
        keyring = self._keyring()
        if keyring.active.revoked_at:
            raise KeyringError(
                f"Key {keyring.active.id} has been revoked, so the public page cannot sign. "
                "Supply the current keyring."
            )
        sources = public.bounded_sources(results, keyring)
        result = public.public_result(bool(sources), document, self.settings.name)
        statement = public.public_statement(keyring, result, document, asked_at)
        if self._last_answered != asked_at.date():
            self._last_answered = asked_at.date()
            self._log("answered")
        return sources, result | {"signed": sign(keyring.active, statement)}

    def _keyring(self) -> Keyring:
        registry = self._provenance._registry
        with registry.read() as connection:
            return with_revocations(connection, registry.keyring)

    def _log(self, state: Literal["started", "answered", "stopped"]) -> None:
        try:
            for tenant in self._tenants:
                details = {"state": state, "run": self._run_id()}
                tenant._registry.commit_event("public-detector", details)
        except RegistryError as error:
            log.warning("Reports will not show that the public page %s. %s", state, error)


def _require_short(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise _too_long(f"{MAX_CHARACTERS:,} characters")


def _too_long(limit: str) -> HTTPException:
    return HTTPException(413, f"The text is longer than {limit}. Check it in parts.")
