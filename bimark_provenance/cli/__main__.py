"""``python -m bimark_provenance.cli``."""

from bimark_provenance.cli import main

main()
