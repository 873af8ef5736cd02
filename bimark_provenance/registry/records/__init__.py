"""Write, read and search records, and check each against its ledger entries."""
