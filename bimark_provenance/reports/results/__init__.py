"""An audit's result for people: in words, as a signed exhibit, and in a batch's spreadsheet."""

from bimark_provenance.reports.results.view import ResultView

__all__ = ["ResultView"]
