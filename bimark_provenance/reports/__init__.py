"""Records in, signed compliance report out."""

from bimark_provenance.reports.report import FORMATS, Format, Report

__all__ = ["FORMATS", "Format", "Report"]
