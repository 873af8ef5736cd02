"""The compliance report: its data model, the counting behind it, its sentences and formats."""
