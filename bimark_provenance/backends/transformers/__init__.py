"""Run a model in this process with transformers."""
