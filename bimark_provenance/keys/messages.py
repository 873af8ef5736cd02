"""Turn a model, a time and a user into a message, as a tag or as packed fields."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.errors import InputError
from bimark_provenance.keys.secret import Secret

EPOCH = datetime(2026, 1, 1, tzinfo=UTC)
_FEISTEL_ROUNDS = 10


def make_tag(
    secret: Secret, bits: int, *, model_id: str, at: datetime, user_id: str | None, nonce: bytes
) -> int:
    """A truncated HMAC. Once the nonce is discarded, not even the key confirms a guessed user."""
    return _leading_bits(secret.mac("tag", model_id, timestamp(at), user_id, nonce.hex()), bits)


class PackedFields(NamedTuple):
    """What a packed message holds. User number 0 is anonymous."""

    model_number: int
    time_bucket: int
    user_number: int


@dataclass(frozen=True, kw_only=True)
class PackedLayout:
    """The widths of a packed message's fields, which must add up to the profile's message length.

    Attributes:
        model_bits: Room for the tenant's models, numbered from 0 in order of first use.
        time_bits: Room for the time bucket, counted from the start of 2026 in UTC.
        user_bits: Room for the tenant's users, who each get an unused number at random.
        bucket_seconds: The length of a time bucket.
    """

    model_bits: int = 8
    time_bits: int = 26
    user_bits: int = 30
    bucket_seconds: int = 60

    def __post_init__(self) -> None:
        if min(self._widths) < 0 or self.bits < 2 or self.bucket_seconds < 1:
            raise InputError(
                "A packed layout needs widths of 0 or more that add up to at least 2 bits, "
                "and a bucket of at least 1 second."
            )

    @classmethod
    def default(cls, message_bits: int) -> PackedLayout:
        """Minutes for 127 years in 64 bits, or days for 22 years in 32."""
        if message_bits == 32:
            return cls(model_bits=3, time_bits=13, user_bits=16, bucket_seconds=86_400)
        return cls()

    @property
    def bits(self) -> int:
        """The message length."""
        return sum(self._widths)

    @property
    def _widths(self) -> tuple[int, int, int]:
        return self.model_bits, self.time_bits, self.user_bits

    def bucket_of(self, moment: datetime) -> int:
        """The time bucket that holds ``moment``."""
        return (moment - EPOCH) // timedelta(seconds=self.bucket_seconds)

    def bucket_start(self, bucket: int) -> datetime | None:
        """When a time bucket begins, or None if that is beyond the calendar."""
        try:
            return EPOCH + timedelta(seconds=bucket * self.bucket_seconds)
        except OverflowError:
            return None

    def pack(self, secret: Secret, fields: PackedFields, masks: tuple[int, int] = (0, 0)) -> int:
        """The message for ``fields``. A field that does not fit is an error."""
        plain = 0
        for name, value, width in zip(fields._fields, fields, self._widths, strict=True):
            if not 0 <= value < 1 << width:
                raise InputError(
                    f"The {name.replace('_', ' ')} {value} overflows its {width}-bit field. "
                    f"Widen {name.split('_')[0]}_bits in the PackedLayout, or use tags."
                )
            plain = plain << width | value
        plain ^= (masks[0] << self.time_bits | masks[1]) << self.user_bits
        return self._feistel(secret, plain, range(_FEISTEL_ROUNDS))

    def unpack(self, secret: Secret, message: int) -> PackedFields:
        """The inverse of :meth:`pack`. A message with any wrong bit gives unrelated fields."""
        plain = self._feistel(secret, message, range(_FEISTEL_ROUNDS)[::-1])
        rest, user_number = divmod(plain, 1 << self.user_bits)
        return PackedFields(*divmod(rest, 1 << self.time_bits), user_number)

    def masks(self, secret: Secret, salt: bytes, model_id: str | None) -> tuple[int, int]:
        """What the model field and the time field are XORed with, in a salted scheme.

        Numbers are unique only within one copy of a registry. With the masks, two users or two
        models that got one number in two copies still differ in the rest of the message.
        """
        model_mask = _leading_bits(secret.mac("model mask", salt.hex()), self.model_bits)
        time_mask = _leading_bits(secret.mac("time mask", salt.hex(), model_id), self.time_bits)
        return model_mask, time_mask

    def _feistel(self, secret: Secret, value: int, rounds: range) -> int:
        """An alternating Feistel network, since no block cipher comes in these widths."""
        widths = (self.bits - self.bits // 2, self.bits // 2)
        halves = list(divmod(value, 1 << widths[1]))
        for number in rounds:
            target = number % 2
            code = secret.mac("packed", number, halves[1 - target])
            halves[target] ^= _leading_bits(code, widths[target])
        return halves[0] << widths[1] | halves[1]


def format_message(message: int, bits: int) -> str:
    """Hexadecimal, padded to the message length."""
    return f"{message:0{-(-bits // 4)}x}"


def parse_message(text: str) -> dict[int, int]:
    """Read hexadecimal or ``0b`` binary, as a value for each length in bits that it could have.

    Hexadecimal can start with "0b" too. The two readings never have the same length.
    """
    typed, readings = re.sub(r"[\s_:-]", "", text).lower(), {}
    if re.fullmatch(r"0b[01]{1,64}", typed):
        readings[len(typed) - 2] = int(typed, 2)
    if match := re.fullmatch(r"(?:0x)?([0-9a-f]{1,16})", typed):
        value, most = int(match[1], 16), 4 * len(match[1])
        readings |= dict.fromkeys(range(max(most - 3, value.bit_length()), most + 1), value)
    if not readings:
        raise InputError(
            f"{text[:80]!r} is not a message. Give up to 16 hexadecimal digits, or 0b and up to "
            "64 binary digits, with leading zeros."
        )
    return readings


def _leading_bits(code: bytes, bits: int) -> int:
    return int.from_bytes(code[:8], "big") >> (64 - bits)
