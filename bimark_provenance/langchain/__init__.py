"""LangChain models that mark and record what they write."""
