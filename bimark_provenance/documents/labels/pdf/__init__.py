"""A PDF's label. ``label.py`` reads and writes it, with one module for each of its parts."""
