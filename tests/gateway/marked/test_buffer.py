"""The order in which a request's parts and its outcome reach the event loop."""

from bimark_provenance.gateway.errors import client_gone
from bimark_provenance.gateway.marked.buffer import ReplyBuffer
from bimark_provenance.gateway.protocol.task import GenerationTask


def buffer_with_one_record(n):
    buffer = ReplyBuffer(GenerationTask(model="m", prompts=["On"], n=n, stream=True))
    buffer.add_record(0, object())
    return buffer


async def test_nothing_counts_after_the_first_outcome():
    buffer, error = buffer_with_one_record(n=1), client_gone()
    buffer.emit(0, "before")
    buffer.end(error)
    buffer.emit(0, "after")
    buffer.end([])
    assert await buffer.wait(60)
    assert (buffer.parts, buffer.outcome) == ([(0, "before")], error)


async def test_parts_that_have_been_sent_do_not_end_the_next_wait():
    buffer = buffer_with_one_record(n=1)
    buffer.emit(0, "sent")
    assert await buffer.wait(60)
    buffer.parts.clear()
    assert not await buffer.wait(0.01)


async def test_no_text_is_kept_for_a_request_that_lacks_a_record():
    buffer = buffer_with_one_record(n=2)
    buffer.emit(0, "unrecorded")
    assert not await buffer.wait(0.01)
    assert (buffer.parts, buffer.cancelled.is_set()) == ([], True)
