"""How often structured output is valid, has to be closed early, and can be attributed."""

import tempfile
import warnings
from typing import Literal

from pydantic import BaseModel, Field

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import count_of, table
from bimark_provenance import ChatBiMark, Provenance, ShortenedReplyWarning

REPLIES = sized(32, smoke=1)


class Joke(BaseModel):
    setup: str = Field(description="The question that sets up the joke")
    punchline: str


class Ticket(BaseModel):
    title: str
    priority: Literal["low", "high"]
    tags: list[str]
    hours: float
    summary: str


CASES = {Joke: "Tell me a joke about cats.", Ticket: "File a ticket: the printer on floor 2 jams."}


def _is_valid(schema, text):
    try:
        schema.model_validate_json(text)
    except ValueError:
        return False
    return True


def _measure(llm, schema):
    replies = llm.batch([CASES[schema]] * REPLIES, response_format=schema)
    valid = [_is_valid(schema, reply.text) for reply in replies]
    short = [reply.response_metadata["finish_reason"] == "length" for reply in replies]
    named = []
    for reply in replies:
        found = [
            match.record.id
            for match in llm.provenance.audit(reply.text).matches
            if match.attributed
        ]
        named.append(found == [reply.response_metadata["provenance"]["record_id"]])
    return schema.__name__, *map(count_of, (valid, short, named))


def validity(options):
    warnings.simplefilter("ignore", ShortenedReplyWarning)
    with tempfile.TemporaryDirectory() as home, Provenance.open(home) as provenance:
        settings = {"temperature": 0.8, "max_tokens": 256, "model_kwargs": {"dtype": "float32"}}
        llm = ChatBiMark(model=options.model, provenance=provenance, **settings)
        header = ("Schema", "Valid", "Closed early", "Attributed")
        yield table("validity", header, (_measure(llm, schema) for schema in CASES))


PARTS = [validity]
