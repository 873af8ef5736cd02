"""Who may do what: tokens, sessions, upstream ids, and the log of who saw which records."""
