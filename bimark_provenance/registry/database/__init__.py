"""Connections, transactions, the schema and its migrations, on SQLite or PostgreSQL."""

from bimark_provenance.registry.database.failures import ConflictError, ReadOnlyError
from bimark_provenance.registry.database.transactions import (
    Database,
    chunks,
    columns_or_null,
    insert_numbers,
    run_prepared,
)

__all__ = [
    "ConflictError",
    "Database",
    "ReadOnlyError",
    "chunks",
    "columns_or_null",
    "insert_numbers",
    "run_prepared",
]
