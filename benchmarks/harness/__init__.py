"""Runs a benchmark, caches its work and stores its result."""
