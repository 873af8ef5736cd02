"""Adapters that run a model and apply the watermark while it samples."""
