"""The detector as an HTTP API and a small site."""

from bimark_provenance.service.app import create_app

__all__ = ["create_app"]
