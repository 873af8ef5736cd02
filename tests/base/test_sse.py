import random

import pytest

from bimark_provenance.base.sse import EventSplitter


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\r"])
def test_a_stream_is_split_alike_however_it_is_cut_and_no_byte_is_lost(ending):
    lines = [b'\xef\xbb\xbfdata: {"a": 1}', b"", b": ping", b"event: b", b"id: 1", b'data:{"b":']
    lines += [b"data: 2}", b"", b'data: {"c": 3}', b"data: {cut", b"", b"data:", b"", b"words"]
    body, rng = ending.join([*lines, b"data: [DONE]"]), random.Random(0)
    for _ in range(50):
        cuts, splitter = sorted(rng.sample(range(len(body)), rng.randrange(30))), EventSplitter()
        pieces = (body[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True))
        events = [event for piece in pieces for event in splitter.feed(piece)] + splitter.end()
        assert b"".join(map(bytes, events)) == body
        read = [it.value or it.kind for it in events if it.kind != "filler"]
        assert read == [{"a": 1}, {"b": 2}, {"c": 3}, "unreadable", "unreadable", "done"]
