"""The registry with millions of records, several writers and many keys."""
