"""Where ``bimark_provenance.documents`` was first released. Programs import it from here too."""

from bimark_provenance.documents import Document, Item, read_document, read_file, read_items

__all__ = ["Document", "Item", "read_document", "read_file", "read_items"]
