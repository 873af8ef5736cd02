"""A writer's client, which records through ``bimark serve`` with no keyring and no database."""
