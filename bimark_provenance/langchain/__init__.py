"""The LangChain models and the agent middleware."""
