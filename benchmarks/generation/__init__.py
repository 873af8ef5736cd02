"""Generates text in large batches under any watermark, and caches it."""
