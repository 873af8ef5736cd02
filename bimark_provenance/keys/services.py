"""Have a key service wrap a secret. Each is reached by its own library, with its usual sign-in."""

from __future__ import annotations

import base64
import json
import os
import re
from collections.abc import Callable
from typing import NamedTuple

from bimark_provenance.errors import InputError, KeyringError

_TIMEOUT_SECONDS = 15
#: The services log this with each use, and refuse to unwrap without it.
_PURPOSE = "bimark-keyring"


def _vault(name: str, data: bytes, wrapping: bool) -> bytes:
    import hvac

    # The address is never in the URI. Whoever could edit the keyring would be sent the token.
    if not (address := os.environ.get("VAULT_ADDR")):
        raise InputError("VAULT_ADDR is not set.")
    namespace, (mount, _, key) = os.environ.get("VAULT_NAMESPACE"), name.rpartition("/")
    transit = hvac.Client(address, namespace=namespace, timeout=_TIMEOUT_SECONDS).secrets.transit
    if wrapping:
        wrapped = transit.encrypt_data(key, base64.b64encode(data).decode(), mount_point=mount)
        return str(wrapped["data"]["ciphertext"]).encode()
    unwrapped = transit.decrypt_data(key, data.decode(), mount_point=mount)
    return base64.b64decode(unwrapped["data"]["plaintext"])


def _aws(name: str, data: bytes, wrapping: bool) -> bytes:
    import boto3
    from botocore.config import Config

    region = name.split(":")[3] if name.startswith("arn:") else None
    limits = Config(connect_timeout=_TIMEOUT_SECONDS, retries={"max_attempts": 2})
    client = boto3.Session().client("kms", region_name=region, config=limits)
    named = {"KeyId": name, "EncryptionContext": {"purpose": _PURPOSE}}
    if wrapping:
        return bytes(client.encrypt(Plaintext=data, **named)["CiphertextBlob"])
    return bytes(client.decrypt(CiphertextBlob=data, **named)["Plaintext"])


def _google(name: str, data: bytes, wrapping: bool) -> bytes:
    from google.cloud import kms_v1

    named = {"name": name, "additional_authenticated_data": _PURPOSE.encode()}
    # Unlike gRPC, this transport leaves no threads behind that a fork would break.
    with kms_v1.KeyManagementServiceClient(transport="rest") as client:
        if wrapping:
            wrapped = client.encrypt(named | {"plaintext": data}, timeout=_TIMEOUT_SECONDS)
            return bytes(wrapped.ciphertext)
        unwrapped = client.decrypt(named | {"ciphertext": data}, timeout=_TIMEOUT_SECONDS)
        return bytes(unwrapped.plaintext)


def _azure(name: str, data: bytes, wrapping: bool) -> bytes:
    from azure import identity
    from azure.keyvault.keys import crypto

    algorithm = crypto.KeyWrapAlgorithm.rsa_oaep_256
    # Only the version that wrapped a secret unwraps it, so that is kept with it.
    version, wrapped = ("", "") if wrapping else json.loads(data)
    key = f"https://{name}/{version}".rstrip("/")
    with crypto.CryptographyClient(key, identity.DefaultAzureCredential()) as client:
        if not wrapping:
            return bytes(client.unwrap_key(algorithm, base64.b64decode(wrapped)).key)
        done = client.wrap_key(algorithm, data)
    if not (used := str(done.key_id).partition("/keys/")[2].partition("/")[2]):
        raise InputError("It did not say which version of the key it used. Allow 'get' on the key.")
    return json.dumps([used, base64.b64encode(done.encrypted_key).decode()]).encode()


class _Provider(NamedTuple):
    call: Callable[[str, bytes, bool], bytes]
    extra: str
    pattern: str
    example: str


_PART = r"[\w-][\w.-]*"
_PROVIDERS = {
    "vault": _Provider(_vault, "vault", rf"({_PART}/)+{_PART}", "transit/KEY"),
    "aws-kms": _Provider(
        _aws, "aws", r"(arn:[\w-]+:kms:[\w-]+:\d+:)?(key|alias)/[\w/-]+", "KEY-ARN"
    ),
    "gcp-kms": _Provider(
        _google,
        "gcp",
        r"projects/[\w.:-]+/locations/[\w-]+/keyRings/[\w-]+/cryptoKeys/[\w-]+",
        "projects/P/locations/L/keyRings/R/cryptoKeys/KEY",
    ),
    "azure-kms": _Provider(
        _azure, "azure", rf"{_PART}/keys/[\w-]+", "NAME.vault.azure.net/keys/KEY"
    ),
}


class KeyService:
    """One key in one service."""

    def __init__(self, uri: str) -> None:
        scheme, _, self._name = uri.partition("://")
        provider = _PROVIDERS.get(scheme)
        if provider is None or not re.fullmatch(provider.pattern, self._name, re.ASCII):
            schemes = [scheme] if provider else _PROVIDERS
            forms = " or ".join(f"{name}://{_PROVIDERS[name].example}" for name in schemes)
            raise InputError(f"A key service's URI must look like {forms}.")
        self.uri, self._provider = uri, provider

    def __repr__(self) -> str:
        return f"KeyService({self.uri!r})"

    def wrap(self, secret: bytes) -> bytes:
        """Wrap a secret, and unwrap it once, so that nothing is stored that cannot be read."""
        wrapped = self._call(secret, wrapping=True)
        if self.unwrap(wrapped) != secret:
            raise KeyringError(f"The key service {self.uri} did not give back what it wrapped.")
        return wrapped

    def unwrap(self, wrapped: bytes) -> bytes:
        """Undo :meth:`wrap`."""
        return self._call(wrapped, wrapping=False)

    def _call(self, data: bytes, *, wrapping: bool) -> bytes:
        try:
            return self._provider.call(self._name, data, wrapping)
        except ImportError:
            cause = f"Install this package with its {self._provider.extra!r} extra."
        except Exception as error:  # Each library has its own exceptions, which hold the request.
            text = " ".join(str(error).split())[:400]
            cause = text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
        verb = "wrap" if wrapping else "unwrap"
        raise KeyringError(f"The key service {self.uri} could not {verb} the keyring. {cause}")
