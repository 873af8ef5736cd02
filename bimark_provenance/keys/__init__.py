"""The keyring, the subkeys derived from it, and the messages that they make."""

from bimark_provenance.keys.keyring import Key, Keyring
from bimark_provenance.keys.messages import PackedFields, PackedLayout
from bimark_provenance.keys.scheme import Scheme
from bimark_provenance.keys.secret import Secret
from bimark_provenance.keys.store import KeyringStore

__all__ = ["Key", "Keyring", "KeyringStore", "PackedFields", "PackedLayout", "Scheme", "Secret"]
