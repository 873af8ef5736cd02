"""Stream marked replies over HTTP.

Run `python examples/streaming_server.py` to see one request through, or serve it with
`uvicorn examples.streaming_server:app`.
"""

from typing import Annotated

from fastapi import Body, FastAPI, Header
from fastapi.responses import StreamingResponse

from bimark_provenance import ChatBiMark, Provenance

app = FastAPI()
llm = ChatBiMark(model="demo", temperature=1.2, min_tokens=90, max_tokens=90)


@app.post("/chat")
async def chat(prompt: Annotated[str, Body(embed=True)], x_user: Annotated[str, Header()]):
    # Take the user from your own authentication. A header that clients can set would let one
    # person have text recorded as another's.
    chunks = llm.astream(prompt, config={"metadata": {"user_id": x_user}})
    return StreamingResponse((chunk.text async for chunk in chunks), media_type="text/plain")


if __name__ == "__main__":
    import socket
    import threading

    import httpx
    import uvicorn

    listener = socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
    threading.Thread(target=server.run, args=([listener],), daemon=True).start()

    url, text = f"http://127.0.0.1:{listener.getsockname()[1]}/chat", ""
    request = {"json": {"prompt": "Write a story about fog."}, "headers": {"x-user": "alice"}}
    with httpx.stream("POST", url, **request, timeout=None) as response:
        for piece in response.iter_text():
            print(piece, end="", flush=True)
            text += piece
    server.should_exit = True

    result = Provenance.open().audit(text)
    print(f"\n{result.verdict}: {result.matches[0].record.user_id}")
