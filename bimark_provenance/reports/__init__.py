"""Records in, signed compliance report out."""

from bimark_provenance.reports.compliance.report import FORMATS, Format, Report

__all__ = ["FORMATS", "Format", "Report"]
