"""Writes the documents' figures and plots from the results, and judges the targets."""
