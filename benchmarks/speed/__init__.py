"""What marking, serving and reading files cost in time."""
