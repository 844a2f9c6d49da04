"""The exceptions and the warning that users meet."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, column or setting cannot be used. The message names the cause."""


class ReserveWarning(UserWarning):
    """The work went on, but under a doubt that the user should hear of."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them.

    >>> suggest("prise", ["slot", "price"])
    "Did you mean 'price'?"
    """
    names = {str(candidate).casefold(): str(candidate) for candidate in known}
    if near := difflib.get_close_matches(name.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    shown = ", ".join(repr(candidate[:60]) for candidate in list(names.values())[:20])
    return f"Choose from {shown}{', ...' if len(names) > 20 else '.'}" if names else "There is none."
