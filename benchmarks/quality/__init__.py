"""Whether marked text is as good as unmarked text."""
