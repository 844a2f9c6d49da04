"""Values that Hydra's override grammar has no way to write, such as a dict with any text for its keys."""

import json
import re
from typing import Any

from omegaconf import OmegaConf

_TOKEN = re.compile(r"""\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[][{},:]|[^][{},:]+)""", re.DOTALL)


def smuggled(value: Any) -> str:
    """An interpolation that Hydra passes on untouched, and that resolves to `value`."""
    return f"${{literal:x{json.dumps(value).encode().hex()}}}"


def register_resolver() -> None:
    OmegaConf.register_new_resolver("literal", lambda text: json.loads(bytes.fromhex(text[1:])), replace=True)


def read_dict(text: str, as_text: bool) -> dict[str, Any]:
    """A dict of values or of lists. Quotes are needed only around brackets and commas. Raises `ValueError`.

    >>> read_dict("{'ad, slot':[#1,007],12:30:2.5}", as_text=False)
    {'ad, slot': ['#1', '007'], '12:30': 2.5}
    """
    entries: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(text[1:-1]):
        depth += (token == "[") - (token == "]")
        if token == "," and not depth:
            entries.append([])
        else:
            entries[-1].append(token)
    result = {}
    for entry in filter(None, entries):
        is_list = entry[-1] == "]"
        colon = entry.index("[") - 1 if is_list else len(entry) - 1 - entry[::-1].index(":")
        if depth or entry[colon] != ":" or {"{", "}"} & set(entry):
            raise ValueError(text)
        items = "".join(
            "\0" if token == "," else token for token in entry[colon + 1 + is_list : -1 if is_list else None]
        )
        values = [_atom(item, as_text) for item in items.split("\0") if item or not is_list]
        result[_atom("".join(entry[:colon]), as_text=True)] = values if is_list else values[0]
    return result


def _atom(text: str, as_text: bool) -> Any:
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] in "'\"":
        return re.sub(r"""\\(['"\\])""", r"\1", text[1:-1])
    is_number = re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", text)
    return json.loads(text) if is_number and not as_text else text
