"""Start records, under the settings that say how new text is marked."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from bimark_provenance.errors import InputError
from bimark_provenance.keys import PackedLayout, Scheme
from bimark_provenance.keys.scheme import check_layout
from bimark_provenance.registry.records.recording import Recording
from bimark_provenance.registry.records.writer import Draft, start_record
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Profile

RECORD_ONLY = "record-only"


@dataclass(frozen=True)
class Marking:
    """How new text is marked, and whether its fingerprints and draws are kept."""

    profile: Profile
    packed: PackedLayout | None
    fingerprints: bool

    @classmethod
    def of(
        cls, profile: str | Profile, message_form: str | PackedLayout, fingerprints: bool | None
    ) -> Marking:
        """From the arguments of ``Provenance.open``."""
        profile = Profile.named(profile) if isinstance(profile, str) else profile
        packed = _layout(profile, message_form)
        check_layout(profile, packed)
        return cls(
            profile, packed, _fingerprints_setting() if fingerprints is None else fingerprints
        )


@dataclass(frozen=True)
class Recorder:
    """Commits each record before its output is generated."""

    registry: Registry
    marking: Marking

    def start(
        self,
        *,
        model_id: str,
        user_id: str | None,
        prompt: str,
        tokenizer: StoredTokenizer | None,
        unmarked_reason: str | None,
        sampling: Mapping[str, Any] | None,
        prompt_tokens: int | None,
        run_id: str | None,
        group_id: str | None,
        tags: Mapping[str, Any] | None,
    ) -> Recording:
        """Commit a record. The first one creates the keyring and the registry."""
        registry, marking = self.registry, self.marking
        keyring, scheme = registry.deployment.for_writing(), None
        if tokenizer is not None:
            scheme = Scheme(
                tenant=registry.tenant,
                key_id=keyring.active.id,
                profile=marking.profile,
                tokenizer=tokenizer.digest,
                packed=marking.packed,
            )
        draft = Draft(
            model_id=model_id,
            user_id=user_id,
            prompt=prompt,
            scheme=scheme,
            tokenizer=tokenizer,
            unmarked_reason=unmarked_reason or (None if tokenizer else RECORD_ONLY),
            sampling=sampling or {},
            prompt_tokens=prompt_tokens,
            run_id=run_id,
            group_id=group_id,
            tags=tags or {},
        )
        started = start_record(registry, keyring, draft, datetime.now(UTC))
        wake = registry.deployment.sealer.wake
        wake()
        return Recording(
            registry, keyring, draft, started, fingerprints=marking.fingerprints, on_write=wake
        )


def _layout(profile: Profile, message_form: str | PackedLayout) -> PackedLayout | None:
    if isinstance(message_form, PackedLayout):
        return message_form
    if message_form not in ("tag", "packed"):
        raise InputError(
            f"message_form must be 'tag', 'packed' or a PackedLayout: {message_form!r}."
        )
    return PackedLayout.default(profile.message_bits) if message_form == "packed" else None


def _fingerprints_setting() -> bool:
    setting = os.environ.get("BIMARK_FINGERPRINTS", "").lower() or "on"
    if setting not in ("on", "1", "true", "off", "0", "false"):
        raise InputError(f"BIMARK_FINGERPRINTS must be 'on' or 'off', not {setting!r}.")
    return setting in ("on", "1", "true")
