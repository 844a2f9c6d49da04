"""JSON: one object a line, or a list of objects, bare or under a key. Prebid's events are a special case."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from reserve_torch import limits
from reserve_torch.data.io.archives import whole
from reserve_torch.data.io.chunk import BadRows, Chunk, Request, check_header
from reserve_torch.data.io.prebid_events import read_events
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.messages import note

Record = dict[str, Any]
_CHUNK_ROWS = 100_000
# Numbers stay text until their column's role is known, so that a 64-bit id loses no digit.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


def read_records(
    source: str, blocks: Iterable[tuple[int, bytes]], request: Request, spec: DataSpec, bad: BadRows
) -> Iterator[Chunk]:
    blocks = iter(blocks)
    first = next(blocks)
    blocks = itertools.chain([first], blocks)
    if _is_one_a_line(first[1]):
        unit, values = "line", _lines(source, blocks, bad)
    else:
        unit, values = "item", _document(source, blocks)
    records = _objects(source, unit, values, request, spec, bad)
    if spec.events == "prebid":
        yield from read_events(source, unit, records, request, spec, bad)
        return
    columns: dict[str, None] = {}
    rows: list[Record] = []
    places: list[int] = []
    for place, record in records:
        if not record.keys() <= columns.keys():
            columns.update(dict.fromkeys(record))
        rows.append(record)
        places.append(place)
        if len(rows) == _CHUNK_ROWS or len(columns) > limits.COLUMNS:
            yield _chunk(source, unit, list(columns), rows, places, request)
            rows, places = [], []
    if rows:
        yield _chunk(source, unit, list(columns), rows, places, request)


def _objects(
    source: str, unit: str, values: Iterable[tuple[int, Any]], request: Request, spec: DataSpec, bad: BadRows
) -> Iterator[tuple[int, Record]]:
    """The file's first object tells whether its objects are records, or wrappers of them as web APIs give."""
    key, is_first = spec.records, True
    for place, value in values:
        items = value if isinstance(value, list) else [value]
        if is_first and items and isinstance(items[0], dict):
            key, is_first = key or _key_of_records(source, items[0], request, spec), False
        if key is not None:
            items = [record for item in items for record in _unwrapped(f"{source}, {unit} {place}", item, key)]
        for item in items:
            if isinstance(item, dict):
                yield place, item
            else:
                bad.report(f"{source}, {unit} {place}", "the value is not a JSON object")


def _key_of_records(source: str, first: Record, request: Request, spec: DataSpec) -> str | None:
    is_event = spec.events is not None and bool({"args", "eventType", "auctionId"} & first.keys())
    lists = {key: items for key, items in _lists(first).items() if items and isinstance(items[0], dict)}
    inside = max((request.matches(list(items[0])) for items in lists.values()), default=0)
    if is_event or not lists or request.matches(list(first)) >= max(1, inside):
        return None
    if len(lists) > 1:
        raise InputError(f"{source} has several lists of records: {list(lists)[:20]}. Pick one with data.records.")
    note(f"The records of {source} were read from its list {next(iter(lists))!r}.")
    return next(iter(lists))


def _unwrapped(where: str, wrapper: Any, key: str) -> list[Any]:
    lists = _lists(wrapper) if isinstance(wrapper, dict) else {}
    if key not in lists:
        raise InputError(f"{where} has no list {key!r} for data.records. {suggest(key, lists)}")
    return lists[key]


def _lists(value: Record) -> dict[str, list[Any]]:
    """The lists in an object and in those that it holds, under dotted keys."""
    found = {key: item for key, item in value.items() if isinstance(item, list)}
    for key, item in value.items():
        if isinstance(item, dict):
            found |= {f"{key}.{inner}": items for inner, items in _lists(item).items()}
    return found


def _chunk(source: str, unit: str, keys: list[str], rows: list[Record], places: list[int], request: Request) -> Chunk:
    names = check_header(source, keys, request)
    columns = [
        pl.Series(name, [_text(row.get(key)) for row in rows], dtype=pl.String)
        for key, name in zip(keys, names, strict=True)
        if request.wants(name) or not request.names
    ]
    return Chunk(pl.DataFrame(columns), source, pl.Series(places), unit, "json")


def _text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _is_one_a_line(block: bytes) -> bool:
    first, _, rest = block.lstrip().partition(b"\n")
    return first.rstrip().endswith((b"}", b"]")) and not rest.lstrip().startswith((b",", b"]"))


def _lines(source: str, blocks: Iterable[tuple[int, bytes]], bad: BadRows) -> Iterator[tuple[int, Any]]:
    for first, block in blocks:
        for line, text in enumerate(block.decode().split("\n"), first):
            if text.strip():
                try:
                    yield line, _parse(text, f"{source}, line {line}")
                except json.JSONDecodeError as error:
                    fault = "holds a NUL byte" if "\0" in text else "is not valid JSON"
                    bad.report(f"{source}, line {line}", f"the line {fault}", f" ({error.msg})")


def _document(source: str, blocks: Iterable[tuple[int, bytes]]) -> Iterator[tuple[int, Any]]:
    text = whole(source, (block for _, block in blocks), "It is one JSON value: save it with one object a line.")
    try:
        value = _parse(text.decode(), source)
    except json.JSONDecodeError as error:
        fault = "it holds a NUL byte" if error.doc[error.pos : error.pos + 1] == "\0" else error.msg
        raise InputError(f"{source}, line {error.lineno}: this is not valid JSON ({fault}).") from None
    return enumerate(value if isinstance(value, list) else [value], 1)


def _parse(text: str, where: str) -> Any:
    too_deep = f"{where}: the JSON is nested deeper than the limit of {limits.JSON_DEPTH} levels."
    try:
        value = _decode(text)
    except RecursionError:
        raise InputError(too_deep) from None
    if text.count("{") + text.count("[") > limits.JSON_DEPTH and _depth(value) > limits.JSON_DEPTH:
        raise InputError(too_deep)
    return value


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return depth
