"""A small scheme's messages, in memory."""

import numpy as np


class InMemoryMessages:
    def __init__(self, messages):
        self.count, self._messages = len(messages), np.array(messages, dtype=np.uint64)

    def candidates(self, shortlists):
        return self._messages

    def scan(self):
        return self._messages
