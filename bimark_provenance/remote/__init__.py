"""A writer's way to the registry: through ``bimark serve``, with no keyring and no database."""
