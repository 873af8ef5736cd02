"""Run a backend between the start and the finish of each record."""
