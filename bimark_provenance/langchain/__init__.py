"""The LangChain models and the agent middleware.

``ChatBiMark`` (``chat``) and ``BiMarkLLM`` (``llm``) generate and mark, through their base in
``marking``. ``RecordOnlyChat`` (``record_only``) only records what another model writes. All three
find each call's user through ``recorded`` and ``callers``, and take their fields from ``settings``.

``graphs`` reads private parts of LangGraph, and ``record_only.clients`` those of ``ChatOpenAI`` and
``ChatOllama``. Check their tests when those packages are upgraded.
"""
