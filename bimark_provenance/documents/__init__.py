"""Get the text out of a file, and say what was not read. Start at ``reader.py``."""

from bimark_provenance.documents.batch import Item, read_items
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.reader import read_document, read_file

__all__ = ["Document", "Item", "read_document", "read_file", "read_items"]
