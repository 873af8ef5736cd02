"""Check the whole registry: against its ledger, and for the faults that ``bimark doctor`` finds."""
