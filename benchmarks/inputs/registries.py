"""Registries that hold the benchmarks' texts among a million records. They last for one process."""

import atexit
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from benchmarks.harness.sizes import sized
from benchmarks.inputs.corpus import KEY
from bimark_provenance import Provenance
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.keyring_file import dump_keyring

RECORDS = sized(10**6, smoke=6000)


def fresh_registry(keep="draws"):
    """An empty registry under the benchmarks' key, and its URL."""
    home = Path(tempfile.mkdtemp(prefix="bimark-benchmark-"))
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (home / "keyring.json").touch(0o600)
    (home / "keyring.json").write_bytes(dump_keyring(Keyring((KEY,))))
    url = f"sqlite:///{home / 'registry.db'}"
    provenance = Provenance.open(home, database_url=url, keep=keep)
    atexit.register(provenance.close)
    return provenance, url


def register(provenance, corpus, prompt, text, message, sampling=None, draws=()):
    """Record a cached text, for a user who is named after its message."""
    # The cached text already carries its message, so the record must be given that one.
    with mock.patch("bimark_provenance.registry.records.start.make_tag", return_value=message):
        recording = provenance.start(
            model_id="demo",
            user_id=str(message),
            prompt=corpus.tokenizer.decode(prompt),
            tokenizer=corpus.stored_tokenizer,
            sampling=sampling,
        )
    recording.finish(text, draws=draws)
    return recording
