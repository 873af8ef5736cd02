"""Record the replies of a chat model that cannot be marked, such as a hosted API."""

from bimark_provenance.langchain.record_only.chat import RecordOnlyChat

__all__ = ["RecordOnlyChat"]
