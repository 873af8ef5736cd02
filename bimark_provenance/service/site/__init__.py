"""The web site for auditors and detectors, who sign in to it."""
