"""The wrapper for ``ChatAnthropic``. Import it only once that package has been imported.

Anthropic's middleware for prompt caching does nothing unless the model is a ``ChatAnthropic``, and
pydantic has no virtual subclasses. So this wrapper lists that class last in its method resolution
order, after ``object``, where ``isinstance`` finds it and it overrides nothing.
"""

from langchain_anthropic import ChatAnthropic
from pydantic._internal._model_construction import ModelMetaclass

from bimark_provenance.langchain.record_only.chat import RecordOnlyChat


class _CountsAsAnthropic(ModelMetaclass):
    def mro(cls) -> list[type]:
        # While pydantic builds the class, it would take that one's fields and validators too.
        is_built = vars(cls).get("__pydantic_complete__", False)
        return [*super().mro(), *([ChatAnthropic] if is_built else [])]


class RecordOnlyAnthropic(RecordOnlyChat, metaclass=_CountsAsAnthropic):
    """A ``RecordOnlyChat`` that is also an instance of ``ChatAnthropic``."""


# Assigning the bases makes Python call mro() again, now that the class is built.
RecordOnlyAnthropic.__bases__ = RecordOnlyAnthropic.__bases__
