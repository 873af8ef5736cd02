"""Which apps may call the gateway, and which user a record names."""

import httpx
import openai
import pytest
from starlette.testclient import TestClient

from bimark_provenance.service import create_app
from tests.support.gateways import HI, Served, error_of
from tests.support.processes import bimark


def test_only_a_live_app_token_generates_and_it_does_nothing_else(serve, provenance):
    gateway = serve()
    token = bimark("tokens", "create", "chat", "--role", "app", "--tenant", "acme").stdout.strip()
    acme = Served(gateway.root, provenance, "tiny", token)
    record_id = acme.chat(max_tokens=2, metadata={"tenant": "default"}).provenance["record_id"]
    assert [own.id for own in provenance.for_tenant("acme").records()] == [record_id]
    assert provenance.records() == []

    with TestClient(create_app(provenance), headers={"authorization": f"Bearer {token}"}) as site:
        for path in ("/", "/v1/records", f"/v1/records/{record_id}", "/v1/report", "/metrics"):
            assert site.get(path).status_code == 403
        assert site.post("/v1/audit", json={"text": "Hi"}).status_code == 403
        del site.headers["authorization"]
        assert site.post("/sign-in", data={"token": token}).status_code == 403

    provenance.for_tenant("acme").revoke_token(token.split("_")[1])
    with pytest.raises(openai.AuthenticationError, match="--role app"):
        acme.chat()
    for given in ("Bearer wrong", f"Basic {gateway.token}", f"Bearer {gateway.token[:-1]}!"):
        error_of(gateway.post(headers={"authorization": given}), 401)
    error_of(httpx.get(f"{gateway.url}/models"), 401)
    auditor = provenance.create_token("ann", "auditor")
    error_of(gateway.post(headers={"authorization": f"Bearer {auditor}"}), 403)
    assert [httpx.get(gateway.root + path).status_code for path in ("/health", "/ready")] == [
        200
    ] * 2


def test_only_an_apps_token_may_be_the_first_thing_in_a_registry(provenance):
    assert "no registry" in bimark("tokens", "create", "ann", "--role", "auditor").stderr
    token = bimark("tokens", "create", "shop", "--role", "app").stdout.strip()
    assert provenance.authenticate(token).role == "app"


def test_the_named_header_counts_first_and_no_other_does(serve, provenance):
    plain, fronted = serve(), serve(user_header="X-Who", on_missing_user="refuse")

    def user(gateway, headers=None, **fields):
        response = gateway.post(headers=headers, max_tokens=1, **fields)
        record = provenance.record(response.json()["provenance"]["record_id"])
        return record.user_id, record.tags["gateway"]["user_from"]

    both = {"safety_identifier": "safe", "user": "old"}
    assert user(plain, {"x-who": "mallory"}, **both) == ("safe", "safety_identifier")
    assert user(plain, {"x-who": "mallory"}, user="") == (None, None)
    assert user(fronted, user="old") == ("old", "user")
    for encoding in ("utf-8", "latin-1"):
        assert user(fronted, {b"x-who": "zoë".encode(encoding)}, **both) == ("zoë", "header")
    assert "X-Who" in error_of(fronted.post(), 400)["message"]
    error_of(fronted.post(headers=[("x-who", "a"), ("x-who", "b")]), 400)
    error_of(plain.post(user="u" * 2000, messages=HI), 400)
    assert len(provenance.records()) == 5


def test_an_audit_shows_the_app(serve, tmp_path):
    (found := tmp_path / "found.txt").write_text(serve().chat(user="al").choices[0].message.content)
    lines = bimark("audit", found, "--exhibit", tmp_path / "e.html").stdout.splitlines()
    assert ["App", "shop"] in [line.split() for line in lines]
    assert '<dd class="name">shop</dd>' in (tmp_path / "e.html").read_text()
