"""Erasure, retention, the legal holds that stop both, and the export of a person's data."""
