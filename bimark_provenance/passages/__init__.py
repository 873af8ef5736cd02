"""Recorded draws, and the bound that they put on a shared passage. Nothing here does I/O."""
