"""The database of records, with its search indexes, ledger, erasure and retention."""
