"""Settings for Sphinx, which builds the manual. Run `make docs`."""

from bimark_provenance import __version__

project = html_title = "bimark-provenance"
release = __version__
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False  # They would turn --flag into a dash.
