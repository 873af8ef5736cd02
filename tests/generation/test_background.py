"""Work that runs in a thread for asyncio leaves no record open."""

import asyncio
import threading

import pytest

from bimark_provenance.generation.background import AsyncRecording
from tests.support.processes import eventually


async def test_a_call_that_is_cancelled_while_its_record_starts_ends_that_record(provenance):
    provenance.initialize()
    begun, go_on = threading.Event(), threading.Event()

    def slow_start():
        begun.set()
        go_on.wait(60)
        return provenance.start(model_id="hosted", user_id="alice", prompt="Go")

    task = asyncio.create_task(AsyncRecording(slow_start).__aenter__())
    await asyncio.to_thread(begun.wait, 60)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    go_on.set()
    eventually(lambda: [record.status for record in provenance.records()] == ["interrupted"])
