"""The ``bimark`` command. Each command imports what it needs, so that ``--help`` is instant."""

from bimark_provenance.cli.app import main

__all__ = ["main"]
