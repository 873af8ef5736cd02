"""A reply without what it copied from its prompt, so that quoting a document blames nobody."""

from __future__ import annotations

from itertools import compress

import numpy as np

from bimark_provenance.keys import Keyring
from bimark_provenance.passages.fingerprints import Fingerprints, echoes
from bimark_provenance.passages.terms import terms_of
from bimark_provenance.registry.records.reader import StoredRecord
from bimark_provenance.text.words import Words


class OwnWords:
    """A record's kept reply, without the passages that it echoed from its prompt.

    One that keeps no reply, or is damaged, has no words.

    Attributes:
        terms: The search terms of the words that are left.
    """

    def __init__(self, keyring: Keyring, stored: StoredRecord) -> None:
        reply = stored.reply(keyring, with_steps=False)
        self._whole = reply.text if reply else ""
        self._words = Words(self._whole)
        self._own = np.ones(len(self._words), dtype=np.bool_)
        if reply is not None:
            echoed = echoes(Fingerprints.from_bytes(stored.row["fingerprints"]))
            if len(echoed) == len(self._own):  # A newer Unicode may count other words.
                self._own = ~echoed
        self.terms = terms_of(compress(self._words.folded, self._own.tolist()))

    @property
    def text(self) -> str:
        """Its own passages, one to a line."""
        if self._own.all():
            return self._whole
        edges = np.flatnonzero(np.diff(self._own, prepend=False, append=False)).reshape(-1, 2)
        return "\n".join(self._whole[slice(*self._words.span(*run))] for run in edges.tolist())
