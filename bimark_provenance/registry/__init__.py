"""The database of records, with its search indexes, ledger, erasure and retention.

A part may import only from those below it in this list, and ``lint-imports`` holds that.

- ``integrity/`` checks the whole registry.
- ``privacy/`` has erasure, retention, holds and export. ``access/`` has tokens, sessions and the
  event log.
- ``indexes/`` has the indexes of words and of meanings, which audits fill from kept wording.
- ``records/`` writes, reads and searches records.
- ``registry.py``: a ``Registry`` is one tenant and one actor. Every part above is given one.
- ``deployment.py``: a ``Deployment`` is what all tenants share. It holds the keyring and the
  database, and knows when each may be created.
- ``servers/`` knows which probes of other servers are valid, and tests their real traffic.
- ``ledger/`` has the Merkle tree, its checkpoints, sealing and events.
- ``names.py`` checks names and makes ids, ``schemes.py`` stores schemes, ``keeping.py`` is the
  setting for what to keep, and ``findings.py`` has the codes of what a check can find.
- ``database/`` has connections, transactions, tables and migrations.

Two things protect a row. Its *stamp* is a MAC, which shows that a holder of the keyring wrote it.
Its *ledger entry* is queued in the same transaction and *sealed* under a signed checkpoint a few
seconds later, after which not even such a holder can change the row unnoticed.
"""
