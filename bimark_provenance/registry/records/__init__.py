"""Write, read and search records, and check each against its ledger entries.

To write, ``recorder.py`` calls ``start.py`` before a reply and ``outputs.py`` after it. Both hash
the row as ``statements.py`` says, and commit it with the SQL in ``rows.py``.

To read, ``finder.py`` calls ``reader.py``, which checks each row's stamp with ``checking.py``.
``proofs.py`` then checks it against the ledger.
"""
