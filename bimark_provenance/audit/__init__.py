"""Text in, verdict out. Nothing here imports torch."""
