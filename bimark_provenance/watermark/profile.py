"""A profile: every setting that the writer and the reader of a watermark must agree on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from bimark_provenance.errors import InputError

FORMAT_VERSION = 1
MAX_MESSAGE_BITS = 64
MAX_LAYERS = 64
MAX_CONTEXT_TOKENS = 16
MAX_WEIGHT = 64

#: Score tables and the registry's indexes both cut a message into columns of this many bits.
COLUMN_BITS = 16


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The settings of one watermark. Use :meth:`coded` or :meth:`paper` to make one.

    Attributes:
        name: A label for people.
        message_bits: The message length, from 1 to 64.
        block_bits: How many message bits one coin mixes: 1, 2, 4, 8 or 16.
        block_per: Whether a block is chosen for each layer, or once for all layers of a token.
        weights: The vote weight of each layer. Its length is the number of layers.
        delta: The paper's base scaling factor, above 0 and at most 1.
        context_tokens: How many preceding tokens seed the PRF.
        extra_context_tokens: How far a context that was already used may grow to become new.
            At 0 a repeated context is skipped, as in the paper.
        mark_start: Whether the first tokens, which lack a full context, are marked too.
        version: The watermark format.
    """

    name: str
    message_bits: int
    block_bits: int
    block_per: Literal["layer", "token"]
    weights: tuple[int, ...]
    delta: float = 1.0
    context_tokens: int = 2
    extra_context_tokens: int = 0
    mark_start: bool = False
    version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        if self.version != FORMAT_VERSION:
            raise InputError(
                f"This profile uses watermark format {self.version}, and this release reads "
                f"format {FORMAT_VERSION}. Upgrade bimark-provenance."
            )
        # Equal profiles must serialise alike, because their serialisation selects the key.
        object.__setattr__(self, "weights", tuple(self.weights))
        object.__setattr__(self, "delta", float(self.delta))
        _check_range("message_bits", self.message_bits, 1, MAX_MESSAGE_BITS)
        _check_range("layers", self.layers, 1, MAX_LAYERS)
        _check_range("context_tokens", self.context_tokens, 1, MAX_CONTEXT_TOKENS)
        _check_range("extra_context_tokens", self.extra_context_tokens, 0, MAX_CONTEXT_TOKENS)
        for weight in self.weights:
            _check_range("Each weight", weight, 1, MAX_WEIGHT)
        if self.block_bits not in (1, 2, 4, 8, 16) or self.message_bits % self.block_bits:
            raise InputError(
                f"block_bits must be 1, 2, 4, 8 or 16 and divide message_bits "
                f"({self.message_bits}), not {self.block_bits!r}."
            )
        if self.block_per not in ("layer", "token"):
            raise InputError(f"block_per must be 'layer' or 'token', not {self.block_per!r}.")
        if not 0 < self.delta <= 1:
            raise InputError(f"delta must be above 0 and at most 1, not {self.delta}.")

    @classmethod
    def coded(cls, message_bits: int = 64, *, layers: int = 16, delta: float = 1.0) -> Profile:
        """The default profile, in which each coin is a parity check on a block of the message."""
        _check_range("message_bits", message_bits, 1, MAX_MESSAGE_BITS)
        return cls(
            name="coded",
            message_bits=message_bits,
            block_bits=next(bits for bits in (16, 8, 4, 2, 1) if message_bits % bits == 0),
            block_per="layer",
            weights=tuple(max(1, round(16 * 0.85**layer)) for layer in range(layers)),
            delta=delta,
            extra_context_tokens=4,
            mark_start=True,
        )

    @classmethod
    def paper(cls, message_bits: int = 32, *, layers: int = 10, delta: float = 1.0) -> Profile:
        """The scheme of the BiMark paper, in which each token carries one message bit."""
        return cls(
            name="paper",
            message_bits=message_bits,
            block_bits=1,
            block_per="token",
            weights=(1,) * layers,
            delta=delta,
        )

    @classmethod
    def named(cls, name: str) -> Profile:
        """Read ``coded`` or ``paper``, with an optional message length as in ``paper:16``."""
        family, colon, bits = name.partition(":")
        factory = {"coded": cls.coded, "paper": cls.paper}.get(family)
        if factory is None or (colon and not bits.isdecimal()):
            raise InputError(
                f"Unknown profile {name!r}. Use 'coded' or 'paper', with a message length "
                "if you want another, as in 'paper:16'."
            )
        return factory(int(bits)) if bits else factory()

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Profile:
        """Rebuild a profile from :meth:`to_dict`."""
        try:
            return cls(**fields)
        except TypeError as error:
            raise InputError(
                f"This profile cannot be read ({error}). If a newer release wrote it, "
                "upgrade bimark-provenance."
            ) from None

    def to_dict(self) -> dict[str, Any]:
        """The stored form."""
        return {**vars(self), "weights": list(self.weights)}

    @property
    def layers(self) -> int:
        """How many times each token's distribution is reweighted."""
        return len(self.weights)

    @property
    def column_widths(self) -> tuple[int, ...]:
        """The width of each column, from the message's least significant bits up."""
        starts = range(0, self.message_bits, COLUMN_BITS)
        return tuple(min(COLUMN_BITS, self.message_bits - start) for start in starts)


def _check_range(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
