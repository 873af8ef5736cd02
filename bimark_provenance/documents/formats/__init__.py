"""One reader for each kind of file. They run in the child, and yield pieces."""
