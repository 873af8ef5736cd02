"""The public page, where anyone can ask whether a text is ours. It never names a record."""
