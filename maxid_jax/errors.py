"""The package's exceptions and warnings."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the place.

    Examples:
        >>> mx.make_model("general", beta=-1)
        Traceback (most recent call last):
        maxid_jax.errors.InputError: Parameter 'beta' must lie in [0, inf); got -1.
    """


class MaxidWarning(UserWarning):
    """A result that needs the user's attention. Results also keep such warnings in their `notes`.

    Examples:
        To stop a batch job at the first doubtful result:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=mx.MaxidWarning):
        ...     margins = mx.fit_margins(np.random.default_rng(0).gumbel(size=(200, 2)))
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    choices = list(known)
    near = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def list_some(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def positive_integer(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def needs_extra(what: str) -> InputError:
    return InputError(f"Reading {what} needs the io extra: pip install 'maxid-jax[io]'.")
