"""A real Vault, and the three clouds' real libraries on mocks that no request leaves."""

import base64
import io
import json
import shutil
import sys
import time
import uuid
from functools import partial
from types import SimpleNamespace

import pytest
import requests
from cryptography.fernet import Fernet

from bimark_provenance import KeyringError, Provenance
from tests.support import servers
from tests.support.processes import bimark
from tests.support.writer import named, write

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def vault_address():
    import hvac

    with servers.vault() as address:
        hvac.Client(address, "root").sys.enable_secrets_engine("transit", path="team/transit")
        yield address


@pytest.fixture
def vault(vault_address, monkeypatch):
    """Its token may do only what the manual asks for."""
    import hvac

    root, key = hvac.Client(vault_address, "root"), uuid.uuid4().hex
    root.secrets.transit.create_key(key, mount_point="team/transit")

    def allow(*verbs):
        paths = {f"team/transit/{verb}/{key}": {"capabilities": ["update"]} for verb in verbs}
        root.sys.create_or_update_policy(key, {"path": paths})

    allow("encrypt", "decrypt")
    monkeypatch.setenv("VAULT_ADDR", vault_address)
    monkeypatch.setenv(
        "VAULT_TOKEN", root.auth.token.create(policies=[key])["auth"]["client_token"]
    )
    rotate = partial(root.secrets.transit.rotate_key, key, mount_point="team/transit")
    return SimpleNamespace(uri=f"vault://team/transit/{key}", rotate=rotate, allow=allow)


@pytest.fixture
def aws(monkeypatch):
    import boto3
    import moto

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with moto.mock_aws():
        kms = boto3.client("kms", region_name="eu-west-1")
        arn = kms.create_key()["KeyMetadata"]["Arn"]
        yield SimpleNamespace(uri=f"aws-kms://{arn}", rotate=lambda: None)


def answer_requests(monkeypatch, answer):
    """``answer`` takes a request, and gives a status, a body and perhaps headers."""

    def send(adapter, request, **options):
        from urllib3 import HTTPResponse

        status, body, *more = answer(request)
        headers = {"content-type": "application/json", **(more[0] if more else {})}
        data = io.BytesIO(json.dumps(body).encode())
        return adapter.build_response(
            request, HTTPResponse(data, headers, status, preload_content=False)
        )

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", send)


@pytest.fixture
def gcp(monkeypatch):
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import kms_v1

    name, cipher = "projects/p/locations/eu/keyRings/r/cryptoKeys/k", Fernet(Fernet.generate_key())

    def answer(request):
        body, (path, _, verb) = json.loads(request.body), request.path_url.partition(":")
        assert (path, "additionalAuthenticatedData" in body) == (f"/v1/{name}", True)
        if verb.startswith("encrypt"):
            sealed = cipher.encrypt(body["plaintext"].encode())
            return 200, {"ciphertext": base64.b64encode(sealed).decode()}
        return 200, {"plaintext": cipher.decrypt(base64.b64decode(body["ciphertext"])).decode()}

    client = partial(kms_v1.KeyManagementServiceClient, credentials=AnonymousCredentials())
    monkeypatch.setattr(kms_v1, "KeyManagementServiceClient", client)
    answer_requests(monkeypatch, answer)
    return SimpleNamespace(uri=f"gcp-kms://{name}", rotate=lambda: None)


@pytest.fixture
def azure(monkeypatch):
    from azure.core.credentials import AccessToken
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import padding, rsa
    from jwt.algorithms import RSAAlgorithm
    from jwt.utils import base64url_decode, base64url_encode

    name, versions = "example.vault.azure.net/keys/bimark", []
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    challenge = 'Bearer authorization="https://login.example/t", resource="https://vault.azure.net"'

    def answer(request):
        if request.headers.get("authorization") != "Bearer token":
            return 401, {}, {"www-authenticate": challenge}
        version, verb, *_ = *request.path_url.partition("?")[0].split("/")[3:], "", ""
        number = int(version or len(versions) - 1)
        key, kid = versions[number], f"https://{name}/{number}"
        if not verb:
            public = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
            return 200, {"key": public | {"kid": kid, "key_ops": ["wrapKey", "unwrapKey"]}}
        act = key.decrypt if verb == "unwrapkey" else key.public_key().encrypt
        value = act(base64url_decode(json.loads(request.body)["value"]), oaep)
        return 200, {"kid": kid, "value": base64url_encode(value).decode()}

    def rotate():
        versions.append(rsa.generate_private_key(65537, 2048))

    rotate()
    token = AccessToken("token", int(time.time()) + 3600)
    credential = SimpleNamespace(get_token=lambda *_, **__: token)
    monkeypatch.setattr("azure.identity.DefaultAzureCredential", lambda: credential)
    answer_requests(monkeypatch, answer)
    return SimpleNamespace(uri=f"azure-kms://{name}", rotate=rotate)


@pytest.mark.parametrize("kind", ["vault", "aws", "gcp", "azure"])
def test_a_keyring_moves_in_and_out_and_its_backup_restores(request, provenance, home, kind):
    service = request.getfixturevalue(kind)
    provenance.initialize()
    path, backup = home / "keyring.json", home / "backup.json"
    plain = path.read_text()

    assert bimark("keys", "protect", "--key-service", service.uri).returncode == 0
    assert bimark("keys", "backup", backup).returncode == 0
    service.rotate()
    assert bimark("keys", "rotate").returncode == 0
    secret = json.loads(plain)["keys"][0]["secret"]
    assert secret not in path.read_text() + backup.read_text()
    assert Provenance.open().keyring_store.protection == service.uri
    assert named(Provenance.open().audit(write(provenance, "bob")[1])) == ["bob"]

    shutil.copyfile(backup, path)
    assert bimark("keys", "protect", "--remove").returncode == 0
    assert path.read_text() == plain


def test_a_new_keyring_is_never_on_the_disk_unwrapped(vault, home, monkeypatch):
    monkeypatch.setenv("BIMARK_KEY_SERVICE", vault.uri)
    vault.allow("decrypt")
    assert (bimark("init").returncode, (home / "keyring.json").exists()) == (2, False)
    vault.allow("encrypt", "decrypt")
    assert bimark("init").returncode == 0
    assert "secret" not in (home / "keyring.json").read_text()


def test_a_service_that_could_not_unwrap_is_not_given_the_keyring(vault, provenance, home):
    provenance.initialize()
    before = (home / "keyring.json").read_bytes()
    vault.allow("encrypt")
    done = bimark("keys", "protect", "--key-service", vault.uri)
    assert "could not unwrap the keyring. Forbidden" in done.stderr
    assert (home / "keyring.json").read_bytes() == before


def test_a_running_process_goes_on_and_a_new_one_says_what_is_missing(
    vault, provenance, monkeypatch
):
    provenance.initialize()
    provenance.keyring_store.wrap(vault.uri)
    write(provenance)
    monkeypatch.setenv("VAULT_TOKEN", "hvs.wrong")
    assert named(provenance.audit(write(provenance, "bob")[1])) == ["bob"]
    with pytest.raises(KeyringError, match="could not unwrap") as raised:
        Provenance.open().check()
    assert (raised.value.__context__, "hvs.wrong" in str(raised.value)) == (None, False)
    monkeypatch.delenv("VAULT_ADDR")
    assert "VAULT_ADDR is not set" in bimark("keys", "list").stderr
    monkeypatch.setitem(sys.modules, "hvac", None)
    assert "its 'vault' extra" in bimark("keys", "list").stderr


@pytest.mark.parametrize(
    "uri",
    ["", "kms://k", "vault://k", "vault://../sys/k", "vault://u:p@host/transit/k", "aws-kms://"],
)
def test_a_wrong_uri_gets_the_forms_that_are_taken(provenance, uri):
    provenance.initialize()
    done = bimark("keys", "protect", "--key-service", uri)
    assert (done.returncode, "must look like" in done.stderr) == (2, True)
