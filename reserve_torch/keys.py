"""The keys that a user gave. Code that passes one over says so here, so that none is ignored in silence."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from reserve_torch.messages import warn

_given: ContextVar[dict[str, bool] | None] = ContextVar("given", default=None)
"""Each key, and whether it has yet to be called idle."""


@contextmanager
def given(keys: Iterable[str]) -> Iterator[None]:
    token = _given.set(dict.fromkeys(keys, True))
    try:
        yield
    finally:
        _given.reset(token)


def was_given(key: str) -> bool:
    """Whether the user gave this key, or one of its group."""
    return any(_covers([key], one) for one in _given.get() or ())


def idle(*keys: str, why: str, but: Iterable[str] = ()) -> None:
    """Warn, once, of the given keys that are among `keys` or in their groups, and not among `but`.

    "model" stands for that choice and its settings, and "model." for the settings alone.
    """
    pending, spared = _given.get() or {}, tuple(but)
    found = [key for key, is_open in pending.items() if is_open and _covers(keys, key) and not _covers(spared, key)]
    if found:
        pending.update(dict.fromkeys(found, False))
        warn(f"{', '.join(found)} {'has' if len(found) == 1 else 'have'} no effect: {why}.")


def flatten(settings: Mapping[str, Any], depth: int = 2) -> dict[str, Any]:
    """Nested settings under their dotted keys. A group's `name` is the group's own key.

    >>> flatten({"seed": 1, "model": {"name": "mlp", "lr": 0.1}})
    {'seed': 1, 'model': 'mlp', 'model.lr': 0.1}
    """
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and value and depth > 1:
            inner = flatten(value, depth - 1)
            flat |= {key if name == "name" else f"{key}.{name}": item for name, item in inner.items()}
        else:
            flat[key] = value
    return flat


def _covers(groups: Iterable[str], key: str) -> bool:
    return any(key == group or key.startswith(f"{group.removesuffix('.')}.") for group in groups)
