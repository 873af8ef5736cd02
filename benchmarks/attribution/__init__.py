"""How often a reply is traced to its record."""
