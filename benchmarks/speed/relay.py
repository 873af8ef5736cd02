"""The gateway beside a LiteLLM proxy, both in front of one server that answers at once."""

import asyncio
import os
import re
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

import aiohttp

from benchmarks.harness.cache import ROOT
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, table
from bimark_provenance import Provenance
from tests.support.gateways import gateway_command
from tests.support.litellm_proxy import MASTER_KEY, litellm_proxy
from tests.support.processes import free_port
from tests.support.servers import running

TOKENS, REQUESTS = 50, sized(200, smoke=3)
CLIENTS, ROUNDS, ROUND_SECONDS = 32, sized(3, smoke=1), sized(5, smoke=1)
OPEN_STREAMS, OPEN_SECONDS = sized(500, smoke=5), sized(20, smoke=1)
_WARM_UP = sized(20, smoke=1)


@contextmanager
def _gateway():
    """Yields it, its registry, its folder and its upstream's URL."""
    with ExitStack() as stack:
        folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
        command = [sys.executable, "-m", "benchmarks.speed.instant_upstream", str(port)]
        root, home = f"http://127.0.0.1:{port}", folder / "home"
        stack.enter_context(running(command, f"{root}/health", folder / "up", os.environ, cwd=ROOT))
        provenance = stack.enter_context(Provenance.open(home))
        options = "--upstream", root, "--max-requests", max(OPEN_STREAMS, CLIENTS)
        served = gateway_command(provenance, folder / "log", *options, BIMARK_HOME=str(home))
        yield stack.enter_context(served), provenance, folder, f"{root}/v1"


def _post(http, way, **fields):
    url, key = way
    turns = [{"role": "user", "content": "Write about tides."}]
    body = {"model": "m", "messages": turns, "max_tokens": TOKENS, "user": "alice"} | fields
    return http.post(
        f"{url}/chat/completions", json=body, headers={"authorization": f"Bearer {key}"}
    )


async def _wait_ms(http, way, stream):
    """For a whole reply, or for a stream's first token."""
    began = time.perf_counter()
    async with _post(http, way, stream=stream) as response:
        response.raise_for_status()
        while b'"content"' not in await response.content.readline():
            assert not response.content.at_eof()
        taken = time.perf_counter() - began
        rest = await response.read()
    assert not stream or rest.rstrip().endswith(b"[DONE]")
    return 1000 * taken


def _commit_ms(provenance):
    began = time.perf_counter()
    with provenance.start(model_id="alone", user_id="alice", prompt="Write about tides."):
        return 1000 * (time.perf_counter() - began)


async def _streams_a_second(http, way):
    async def client():
        count = 0
        while time.perf_counter() < began + ROUND_SECONDS:
            count += bool(await _wait_ms(http, way, stream=True))
        return count

    began = time.perf_counter()
    counts = await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return sum(counts) / (time.perf_counter() - began)


async def _side_by_side(ways, provenance):
    """The ways take turns, so that they share whatever else the machine does."""
    taken = defaultdict(list)
    async with aiohttp.ClientSession() as http:
        for _ in range(_WARM_UP + REQUESTS):
            for stream in (False, True):
                for name, way in ways.items():
                    taken[name, stream].append(await _wait_ms(http, way, stream))
                    await asyncio.sleep(0.02)  # Both go on working after a reply has left.
            taken["commit"].append(_commit_ms(provenance))
            await asyncio.sleep(0.02)
        medians = {key: statistics.median(values[_WARM_UP:]) for key, values in taken.items()}
        for _ in range(ROUNDS):
            for name, way in ways.items():
                taken[name].append(await _streams_a_second(http, way))
                await asyncio.sleep(1)
    return medians | {name: statistics.median(taken[name]) for name in ways}


def beside_litellm(options):
    with _gateway() as (gateway, provenance, folder, upstream):
        model = {"model": "openai/m", "api_base": upstream, "api_key": "none"}
        with litellm_proxy(folder, {"m": model}) as proxy:
            ways = {"Direct": (upstream, "none"), "Our gateway": (gateway.url, gateway.token)}
            ways["LiteLLM"] = proxy, MASTER_KEY
            found = asyncio.run(_side_by_side(ways, provenance))
        assert all(record.has_wording for record in provenance.records(model_id="m"))
    proxies = list(ways)[1:]

    def added(stream):
        return [figure(found[it, stream] - found["Direct", stream], "{:.1f}") for it in proxies]

    yield table(
        "beside_litellm",
        ["Measure", *proxies],
        [
            ["Added to the first token, in ms", *added(stream=True)],
            ["Added to a whole reply, in ms", *added(stream=False)],
            ["Streams a second", *(figure(found[it]) for it in proxies)],
        ],
    )
    rest = found["Our gateway", True] - found["Direct", True] - found["commit"]
    rows = [["The record's commit", found["commit"]], ["All else", rest]]
    yield table(
        "first_token",
        ["Before the first token", "Milliseconds"],
        [[label, figure(value, "{:.1f}")] for label, value in rows],
    )


async def _hold_open(gateway):
    way, status = (gateway.url, gateway.token), Path(f"/proc/{gateway.process.pid}/status")
    count = max(OPEN_STREAMS, CLIENTS)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        asked = (_post(http, way, stream=True, model="slow", max_tokens=500) for _ in range(count))
        streams = await asyncio.gather(*asked)
        assert {stream.status for stream in streams} == {200}
        reading = [asyncio.create_task(stream.read()) for stream in streams]
        refusals = []
        for _ in range(OPEN_SECONDS):
            await asyncio.sleep(1)
            began = time.perf_counter()
            async with _post(http, way) as response:
                refusals.append(1000 * (time.perf_counter() - began))
                assert response.status == 429
        assert not any(task.done() for task in reading)
        found = dict(re.findall(r"(VmHWM|Threads):\s+(\d+)", status.read_text()))
        for task in reading:
            task.cancel()
    return [
        ["Peak memory, in MB", figure(int(found["VmHWM"]) * 1024 / 1e6)],
        ["Threads", int(found["Threads"])],
        ["Time to refuse one more with 429, in ms", figure(statistics.median(refusals), "{:.1f}")],
    ]


def open_streams(options):
    with _gateway() as (gateway, *_):
        rows = asyncio.run(_hold_open(gateway))
    yield table("open_streams", [f"With {OPEN_STREAMS} streams open", "The gateway"], rows)


PARTS = [beside_litellm, open_streams]
