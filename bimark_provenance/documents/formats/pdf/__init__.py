"""PDF files. ``reader.py`` reads pages with PDFium, and ``objects.py`` the rest with pypdf."""
