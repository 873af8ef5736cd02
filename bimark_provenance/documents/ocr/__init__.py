"""Text in images. ``reader.py`` runs ``recognition.py`` in a child process of its own."""
