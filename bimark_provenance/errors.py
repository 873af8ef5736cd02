"""Every error and warning that the package raises on purpose."""


class BiMarkError(Exception):
    """The root error. Its message names the cause and what to do next."""


class InputError(BiMarkError, ValueError):
    """An argument, a setting or a submitted file cannot be used."""


class NotFoundError(InputError):
    """The tenant has no record with this id."""


class PromptTooLongError(InputError):
    """The prompt leaves no room for a reply in the model's context."""


class KeyringError(BiMarkError):
    """The keyring is missing, unreadable, or not the one that wrote the registry."""


class RegistryError(BiMarkError):
    """The registry is missing, unreachable, or refused a write."""


class LostRecordError(RegistryError):
    """A record cannot take its output, and trying again will not help."""


class SignatureError(BiMarkError):
    """A signature or an inclusion proof does not hold."""


class UnknownKeyError(SignatureError):
    """A signature names a key that is not among the public keys."""


class PolicyError(BiMarkError):
    """A policy refused the call: unmarkable output, a missing user, or a legal hold."""


class PartialErasureError(PolicyError):
    """An erasure in all tenants had to leave some of them out.

    Attributes:
        erased: How many records were erased, by tenant.
        left: How many are still the person's, by tenant.
    """

    erased: dict[str, int]
    left: dict[str, int]


class BackendError(BiMarkError):
    """A model could not be loaded or reached, or did not apply the watermark."""


class EmptyFilterWarning(UserWarning):
    """A filter selects no record, so an audit or a report clears nothing, and a hold keeps none."""


class FileNameWarning(UserWarning):
    """A file is written in another format than its name says."""


class OtherTenantsWarning(UserWarning):
    """A user id is in other tenants too, which an export, an erasure or a hold did not cover."""


class UnmarkedOutputWarning(UserWarning):
    """An output is recorded but carries no watermark."""


class MissingDrawsWarning(UserWarning):
    """An output is marked and recorded, but its server returned no draws for it."""


class UnreadableCallsWarning(UserWarning):
    """A chat template offers tools, but does not show how its model writes a call."""


class SharedCacheWarning(UserWarning):
    """A reply is going into a cache that may hand it to another user."""


class ShortenedReplyWarning(UserWarning):
    """A reply's JSON was closed early, so that it is valid although its tokens ran out."""
