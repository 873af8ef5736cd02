"""A server that answers every chat request at once, so that only what stands before it is timed.

The model ``slow`` takes a second for each token.
"""

import asyncio
import json
import random
import sys

from aiohttp import web

from bimark_provenance.evaluation.work_prompts import WORK_PROMPTS

_WORDS = " ".join(WORK_PROMPTS).split()


async def _chat(request):
    body = await request.json()
    words = [f"{word} " for word in random.choices(_WORDS, k=body["max_tokens"])]
    head = {"id": "chatcmpl-1", "created": 1, "model": body["model"]}
    if not body.get("stream"):
        message = {"role": "assistant", "content": "".join(words)}
        choice = {"index": 0, "message": message, "finish_reason": "stop"}
        usage = {"prompt_tokens": 9, "completion_tokens": len(words)}
        usage["total_tokens"] = 9 + len(words)
        whole = {"object": "chat.completion", "choices": [choice], "usage": usage}
        return web.json_response(head | whole)
    response = web.StreamResponse(headers={"content-type": "text/event-stream"})
    await response.prepare(request)
    try:
        for word in (*words, None):
            delta, reason = ({"content": word}, None) if word else ({}, "stop")
            choice = {"index": 0, "delta": delta, "finish_reason": reason}
            event = head | {"object": "chat.completion.chunk", "choices": [choice]}
            await response.write(f"data: {json.dumps(event)}\n\n".encode())
            await asyncio.sleep(1 if body["model"] == "slow" else 0)
        await response.write(b"data: [DONE]\n\n")
    except ConnectionError:
        pass
    return response


async def _health(request):
    return web.Response()


if __name__ == "__main__":
    app = web.Application()
    app.add_routes([web.post("/v1/chat/completions", _chat), web.get("/health", _health)])
    web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), backlog=1024, print=None)
