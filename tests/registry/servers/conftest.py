"""The tests on real traffic use the servers that the tests of logprobs do."""

from tests.logprobs.conftest import probed, seeded, serve

__all__ = ["probed", "seeded", "serve"]
