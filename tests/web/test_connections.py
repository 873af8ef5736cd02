"""A real server on loopback, and clients that keep it waiting."""

import asyncio
import json
import os
import signal
import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, suppress
from types import SimpleNamespace

import httpx
import pytest

from bimark_provenance import Provenance
from bimark_provenance.service import create_app
from tests.support.processes import eventually, python

SERVE = """
import resource
from bimark_provenance.cli import main
from bimark_provenance.registry import sealer
resource.setrlimit(resource.RLIMIT_NOFILE, (400, 400))
sealer.DELAY_SECONDS = 600
main()
"""
BODY = json.dumps({"text": "Some words."}).encode()


@contextmanager
def serving(folder, *options):
    with Provenance.open(folder) as provenance:
        provenance.initialize()
        token = provenance.create_token("t", "auditor")
    arguments = ("serve", "--port", 0, "--rate", 10_000, "--max-requests", 2, *options)
    environment = os.environ | {"BIMARK_HOME": str(folder)}
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))
        process = stack.enter_context(python(SERVE, *arguments, env=environment, stderr=log))
        stack.callback(process.kill)
        url = httpx.URL(process.stdout.readline().split()[-1])
        client = httpx.Client(
            base_url=url,
            headers={"authorization": f"Bearer {token}"},
            limits=httpx.Limits(max_keepalive_connections=0),
            timeout=60,
        )
        stack.enter_context(client).get("/health")

        def connect(sent):
            connection = stack.enter_context(socket.socket())
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            connection.settimeout(60)
            connection.connect((url.host, url.port))
            connection.sendall(sent.replace(b"TOKEN", token.encode()))
            return connection

        yield SimpleNamespace(process=process, client=client, connect=connect, folder=folder)


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("patient"), "--client-timeout", 600) as server:
        yield server


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("impatient"), "--client-timeout", 1) as server:
        yield server


def head(path, length, token="TOKEN", extra=""):
    return (
        f"POST {path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token}\r\n{extra}"
        f"content-type: application/json\r\ncontent-length: {length}\r\n\r\n"
    ).encode()


STALLED = {
    "nothing": b"",
    "half the headers": b"GET /health HTTP/1.1\r\nx: ",
    "half a second request": b"GET /health HTTP/1.1\r\nhost: x\r\n\r\nGET /health HTTP/1.1\r\nx: ",
    "half a body": head("/v1/audit", 10**6),
    "half a refused body": head("/v1/audit", 10**6, token="wrong"),
    "half a sign-in": head("/sign-in", 4000, token=""),
}
NEVER_READ = b"GET /openapi.json HTTP/1.1\r\nhost: x\r\nauthorization: Bearer TOKEN\r\n\r\n" * 60


def audit(server):
    return server.client.post("/v1/audit", json={"text": "Some words."})


def is_cut_off(connection):
    """Trickle a byte, and read nothing."""
    try:
        connection.send(b"x")
    except OSError:
        return True
    return False


@contextmanager
def writes_blocked(server):
    """An audit must be logged, so it stays at work for as long as this lasts."""
    with closing(sqlite3.connect(server.folder / "registry.db", timeout=60)) as database:
        database.execute("BEGIN IMMEDIATE")
        yield


def test_more_stalled_clients_than_descriptors_take_no_place(patient):
    with ExitStack() as stack:
        for sent in STALLED.values():
            for _ in range(80):
                stack.enter_context(patient.connect(sent))
        assert patient.client.get("/health").status_code == 200
        assert audit(patient).status_code == 200
    assert "Too many open files" not in (patient.folder / "log").read_text()


def test_replies_that_are_never_read_take_no_place(patient):
    def logged():
        count = (patient.folder / "log").read_text().count("\n")
        time.sleep(0.2)
        return count

    with patient.connect(NEVER_READ), patient.connect(NEVER_READ):
        eventually(lambda: logged() == logged())
        assert eventually(lambda: audit(patient).status_code == 200)


def test_overload_is_refused_at_once_and_health_still_answers(patient):
    with ThreadPoolExecutor(3) as threads:
        with writes_blocked(patient):
            audits = [threads.submit(audit, patient) for _ in range(3)]
            refused = next(as_completed(audits)).result()
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert patient.client.get("/health").status_code == 200
        assert sorted(future.result().status_code for future in audits) == [200, 200, 503]


def test_every_kind_of_stalled_client_is_cut_off(impatient):
    connections = [impatient.connect(sent) for sent in (*STALLED.values(), NEVER_READ)]
    silent = impatient.connect(b"")
    eventually(lambda: all([is_cut_off(connection) for connection in connections]))  # noqa: C419
    with suppress(ConnectionResetError):
        assert silent.recv(1) == b""


def test_a_steady_upload_and_slow_work_may_outlast_the_timeout(impatient):
    pieces, padding = 30, b" " * 4096
    connection = impatient.connect(head("/v1/audit", pieces * len(padding) + len(BODY)))
    for _ in range(pieces):
        connection.sendall(padding)
        time.sleep(0.05)
    with writes_blocked(impatient):
        connection.sendall(BODY)
        time.sleep(1.5)
    assert connection.recv(12) == b"HTTP/1.1 200"


def test_sigterm_finishes_the_request_in_hand_and_then_seals(tmp_path):
    with serving(tmp_path / "served") as server:
        idle = server.connect(b"")
        connection = server.connect(head("/v1/audit", len(BODY), extra="expect: 100-continue\r\n"))
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        server.process.terminate()
        assert idle.recv(1) == b""
        connection.sendall(BODY)
        assert connection.recv(12) == b"HTTP/1.1 200"
        assert server.process.wait(60) == -signal.SIGTERM
    with closing(sqlite3.connect(server.folder / "registry.db")) as database:
        assert database.execute("SELECT count(*) FROM bimark_queue").fetchone() == (0,)
    with Provenance.open(server.folder) as provenance:
        assert "audit" in [event.kind for event in provenance.events()]


async def test_stalled_uploads_of_one_token_are_limited_and_leave_room_for_others(provenance):
    provenance.initialize()
    size, resume = 2**17, asyncio.Event()
    greedy, other = (provenance.create_token(name, "detector") for name in "ab")
    transport = httpx.ASGITransport(create_app(provenance, max_bytes=size))

    async def stalling():
        yield BODY.ljust(size)
        await resume.wait()

    async def post(token, content):
        headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        return (await client.post("/v1/audit", content=content, headers=headers)).status_code

    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        uploads = [asyncio.create_task(post(greedy, stalling())) for _ in range(17)]
        assert await next(asyncio.as_completed(uploads, timeout=60)) == 503
        assert [await post(other, BODY.ljust(size)), await post(greedy, BODY)] == [200, 200]
        resume.set()
        assert sorted(await asyncio.gather(*uploads)) == [200] * 16 + [503]
        assert await post(greedy, BODY.ljust(size)) == 200
