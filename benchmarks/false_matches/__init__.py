"""How often an innocent record passes, against the bound that it was held to."""
