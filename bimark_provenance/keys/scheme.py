"""A scheme: one tenant, key, profile, tokenizer and message form, with its own watermark key."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from bimark_provenance.base import canonical
from bimark_provenance.base.forks import cached_property
from bimark_provenance.errors import InputError
from bimark_provenance.keys.messages import PackedLayout
from bimark_provenance.keys.secret import Secret
from bimark_provenance.watermark import Prf, Profile


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The public settings that are needed to read a watermark.

    Text marked under one scheme is noise under every other, so records are only ever compared
    within a scheme.

    Attributes:
        tenant: Whose records these are.
        key_id: The master key.
        profile: The watermark's settings.
        tokenizer: The content hash of the tokenizer.
        packed: The layout of packed messages, or None for tags.
        salted: Whether packed fields are salted for each user, as they are from format 4 on.
    """

    tenant: str
    key_id: str
    profile: Profile
    tokenizer: str
    packed: PackedLayout | None = None
    salted: bool = False

    def __post_init__(self) -> None:
        check_layout(self.profile, self.packed)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Scheme:
        """Rebuild a scheme from :meth:`to_dict`."""
        packed = dict(fields["packed"] or {})
        salted = packed.pop("salted", False)
        return cls(
            tenant=fields["tenant"],
            key_id=fields["key_id"],
            profile=Profile.from_dict(fields["profile"]),
            tokenizer=fields["tokenizer"],
            packed=PackedLayout(**packed) if packed else None,
            salted=salted,
        )

    def to_dict(self) -> dict[str, Any]:
        """The stored form. Any change to it changes every derived key."""
        return {
            "tenant": self.tenant,
            "key_id": self.key_id,
            "profile": self.profile.to_dict(),
            "tokenizer": self.tokenizer,
            "packed": self.packed
            and asdict(self.packed) | ({"salted": True} if self.salted else {}),
        }

    @cached_property
    def digest(self) -> str:
        """The hash that identifies the scheme."""
        return canonical.digest(self.to_dict()).hex()

    def secret(self, subkey: Secret) -> Secret:
        """Narrow a purpose's subkey to this scheme."""
        return subkey.derive("scheme", self.digest)

    def prf(self, watermark_subkey: Secret) -> Prf:
        """The PRF that marks and reads this scheme's text."""
        return Prf(self.secret(watermark_subkey).reveal(), self.profile)


def check_layout(profile: Profile, packed: PackedLayout | None) -> None:
    """Refuse a packed layout that does not fill the profile's message exactly."""
    if packed is not None and packed.bits != profile.message_bits:
        raise InputError(
            f"The packed fields take {packed.bits} bits, but the profile's message has "
            f"{profile.message_bits}. Make them equal."
        )
