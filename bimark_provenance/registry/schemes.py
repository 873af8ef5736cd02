"""The stored schemes and tokenizers. Both are named by their content and never change."""

from __future__ import annotations

import json
import zlib
from typing import NamedTuple

import sqlalchemy as sa

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.errors import RegistryError
from bimark_provenance.keys import Keyring, Scheme
from bimark_provenance.registry.database import Database, tables
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf


class StoredScheme(NamedTuple):
    """A scheme with its row number."""

    id: int
    scheme: Scheme


class SchemeCatalogue:
    """Reads and writes schemes, and keeps what is costly to rebuild."""

    def __init__(self) -> None:
        self._parsed: dict[str, Scheme] = {}
        self._tokenizers: dict[str, StoredTokenizer] = {}
        self._prfs: dict[str, Prf] = {}

    def register(self, database: Database, scheme: Scheme, tokenizer: StoredTokenizer) -> None:
        """Store a scheme and its tokenizer, unless they are there already."""
        table, definition = tables.schemes, canonical_json(scheme.to_dict()).decode()
        with database.write(exclusive=True) as connection:
            _insert_tokenizer(connection, tokenizer)
            if not connection.scalar(sa.select(table.c.id).filter_by(digest=scheme.digest)):
                row = {"digest": scheme.digest, "tenant": scheme.tenant, "definition": definition}
                connection.execute(table.insert().values(row))

    def store_tokenizer(self, database: Database, tokenizer: StoredTokenizer) -> None:
        """Store one ahead of its first scheme, unless it is there already."""
        with database.write(exclusive=True) as connection:
            _insert_tokenizer(connection, tokenizer)
        self._tokenizers.setdefault(tokenizer.digest, tokenizer)

    def find_tokenizer(self, database: Database, digest: str) -> StoredTokenizer | None:
        """The tokenizer with this content hash, if there is one."""
        if digest not in self._tokenizers:
            with database.read() as connection:
                if found := read_tokenizer(connection, digest):
                    self._tokenizers[digest] = found
        return self._tokenizers.get(digest)

    def of_tenant(self, connection: sa.Connection, tenant: str) -> list[StoredScheme]:
        """Every scheme that the tenant has used, newest first."""
        table = tables.schemes
        query = table.select().where(table.c.tenant == tenant).order_by(table.c.id.desc())
        found = []
        for row in connection.execute(query):
            scheme = self.parse(row.digest, row.definition)
            if scheme is None or scheme.tenant != tenant:
                raise _altered(f"scheme {row.id}")
            found.append(StoredScheme(row.id, scheme))
        return found

    def parse(self, digest: str, definition: str) -> Scheme | None:
        """A stored definition, or None if it does not match its digest."""
        if definition not in self._parsed:
            try:
                self._parsed[definition] = Scheme.from_dict(json.loads(definition))
            except (ValueError, KeyError, TypeError):
                return None
        scheme = self._parsed[definition]
        return scheme if scheme.digest == digest else None

    def tokenizer(self, connection: sa.Connection, digest: str) -> StoredTokenizer:
        """The tokenizer with this content hash."""
        if digest not in self._tokenizers:
            tokenizer = read_tokenizer(connection, digest)
            if tokenizer is None:
                raise _altered(f"tokenizer {digest[:16]}")
            self._tokenizers[digest] = tokenizer
        return self._tokenizers[digest]

    def prf(self, keyring: Keyring, scheme: Scheme) -> Prf:
        """The scheme's PRF. Sharing one lets rows of a batch be marked together."""
        if scheme.digest not in self._prfs:
            self._prfs[scheme.digest] = scheme.prf(keyring.get(scheme.key_id).subkey("watermark"))
        return self._prfs[scheme.digest]


def read_tokenizer(connection: sa.Connection, digest: str) -> StoredTokenizer | None:
    """Load a tokenizer, or return None if it is missing or does not match its hash."""
    table = tables.tokenizers
    packed = connection.scalar(sa.select(table.c.definition).where(table.c.digest == digest))
    try:
        tokenizer = StoredTokenizer(zlib.decompress(packed or b""))
    except (zlib.error, TypeError):
        return None
    return tokenizer if tokenizer.digest == digest else None


def _insert_tokenizer(connection: sa.Connection, tokenizer: StoredTokenizer) -> None:
    table = tables.tokenizers
    if not connection.scalar(sa.select(table.c.digest).filter_by(digest=tokenizer.digest)):
        packed = zlib.compress(tokenizer.definition)
        connection.execute(table.insert().values(digest=tokenizer.digest, definition=packed))


def _altered(what: str) -> RegistryError:
    return RegistryError(
        f"The registry's {what} is missing or was altered, so its text cannot be read. "
        "Run `bimark verify`, and restore the registry from a backup."
    )
