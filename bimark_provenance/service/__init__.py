"""The detector as an HTTP API and a small site."""

from bimark_provenance.service.app import create_app
from bimark_provenance.service.public.settings import PublicPage

__all__ = ["PublicPage", "create_app"]
