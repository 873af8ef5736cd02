"""Check reports, exhibits, results, proofs and checkpoints with the public keys alone."""

from bimark_provenance.reports.verification.files import (
    check_files,
    check_start,
    verify_files,
    verify_signed,
)

__all__ = ["check_files", "check_start", "verify_files", "verify_signed"]
