"""Record another server's replies by reading their JSON as it goes by."""
