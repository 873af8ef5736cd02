"""Gateways on loopback sockets: in a thread of this process, or as the real command."""

import json
import os
import subprocess
import threading
from contextlib import contextmanager

import httpx
import openai

from bimark_provenance import Provenance
from bimark_provenance.gateway.app import Gateway
from bimark_provenance.gateway.callers import Callers
from bimark_provenance.gateway.routing import Source
from bimark_provenance.web import connections
from tests.support.processes import BIMARK

HI = [{"role": "user", "content": "Hi"}]


class Served:
    """A running gateway, with an app's token and clients that hold it."""

    def __init__(self, url, provenance, model, token=None):
        self.root, self.url, self.model = url, f"{url}/v1", model
        self.token = token or provenance.create_token("shop", "app")
        self.openai = openai.OpenAI(base_url=self.url, api_key=self.token, max_retries=0)
        headers = {"authorization": f"Bearer {self.token}"}
        self.http = httpx.Client(base_url=url, headers=headers, timeout=120)

    def chat(self, messages=HI, **fields):
        return self.openai.chat.completions.create(model=self.model, messages=messages, **fields)

    def post(self, path="chat/completions", headers=None, **fields):
        body = {"model": self.model} | ({"messages": HI} if path == "chat/completions" else {})
        return self.http.post(f"/v1/{path}", content=json.dumps(body | fields), headers=headers)

    def langchain(self, **fields):
        from langchain_openai import ChatOpenAI

        address = {"base_url": self.url, "api_key": self.token}
        return ChatOpenAI(model=self.model, max_retries=0, **address, **fields)

    def metric(self, name):
        lines = httpx.get(f"{self.root}/metrics").text.splitlines()
        [value] = [line.split()[-1] for line in lines if line.startswith(f"bimark_{name} ")]
        return float(value)

    def close(self):
        self.openai.close()
        self.http.close()


def source(backend, models=None, *, name="tiny", prefix="", tenants=None, **limits):
    defaults = {"max_bytes": 2**20, "max_tokens": 5000, "max_replies": 64}
    known = {"name": name, "models": models, "prefix": prefix, "tenants": tenants}
    return Source(backend=backend, **defaults | limits, **known)


@contextmanager
def serving(
    served, user_header=None, on_missing_user="anonymous", timeout=15, grace_seconds=0, **limits
):
    """``served`` is a list of sources, or one backend that clients know as ``tiny``."""
    provenance = Provenance.open()
    provenance.initialize()
    sources = served if isinstance(served, list) else [source(served, {"tiny": "tiny"}, **limits)]
    app = Gateway(sources, Callers(provenance, user_header, on_missing_user), grace_seconds)
    listener, url = connections.listen("127.0.0.1", 0)
    server = connections.server(app, timeout, app.stop_soon)
    thread = threading.Thread(target=server.run, args=([listener],))
    served = Served(url, provenance, "tiny")
    thread.start()
    try:
        yield served
    finally:
        served.close()
        server.should_exit = True
        thread.join()


@contextmanager
def gateway_command(provenance, log, *options, **environment):
    """Yields a ``Served`` that also has the ``process``."""
    command = [*BIMARK, "gateway", "--port", "0", *map(str, options)]
    environment = os.environ | {"COLUMNS": "500"} | environment
    with (
        log.open("a") as file,
        subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=file, text=True
        ) as process,
    ):
        try:
            words = process.stdout.readline().split()
            assert words, log.read_text()
            served = Served(words[-1].removesuffix("/v1"), provenance, words[1].strip("'"))
            served.process = process
            yield served
            served.close()
        finally:
            process.terminate()


def text_of(chunks):
    return "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)


def error_of(response, status):
    assert response.status_code == status, response.text
    error = response.json()["error"]
    assert set(error) == {"message", "type", "param", "code"}
    return error
