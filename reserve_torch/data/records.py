"""JSON: one object a line, or one array of objects, with Prebid's analytics events as a special case."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from reserve_torch import limits
from reserve_torch.data.chunk import BadRows, Chunk, Request, check_header
from reserve_torch.data.prebid_events import EVENT_COLUMNS, bid_rows
from reserve_torch.errors import InputError
from reserve_torch.messages import note

Record = dict[str, Any]
_CHUNK_ROWS = 100_000
# Numbers stay text until their column's role is known, so that a 64-bit id loses no digit.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


def read_records(
    source: str, blocks: Iterable[tuple[int, bytes]], request: Request, is_prebid: bool, bad: BadRows
) -> Iterator[Chunk]:
    blocks = iter(blocks)
    first = next(blocks)
    if _is_one_a_line(first[1]):
        unit, values = "line", _lines(source, itertools.chain([first], blocks), bad)
    else:
        unit, values = "item", _document(source, first[1], blocks)
    columns = dict.fromkeys(EVENT_COLUMNS if is_prebid else ())
    rows: list[Record] = []
    places: list[int] = []
    for place, record in _objects(source, unit, values, is_prebid, bad):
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
    source: str, unit: str, values: Iterable[tuple[int, Any]], is_prebid: bool, bad: BadRows
) -> Iterator[tuple[int, Record]]:
    ignored = 0
    for place, value in values:
        for item in value if isinstance(value, list) else [value]:
            if not isinstance(item, dict):
                bad.report(f"{source}, {unit} {place}", "the value is not a JSON object")
            elif not is_prebid:
                yield place, item
            else:
                try:
                    rows = bid_rows(item)
                except (AttributeError, KeyError, TypeError) as error:
                    bad.report(f"{source}, {unit} {place}", "the auctionEnd event is malformed", f" ({error!r})")
                    continue
                ignored += rows is None
                yield from ((place, row) for row in rows or ())
    if ignored:
        note("Only auctionEnd events were read: they repeat the bids of the other Prebid events.")


def _chunk(source: str, unit: str, keys: list[str], rows: list[Record], places: list[int], request: Request) -> Chunk:
    names = check_header(source, keys, request)
    columns = [
        pl.Series(name, [_text(row.get(key)) for row in rows], dtype=pl.String)
        for key, name in zip(keys, names, strict=True)
        if request.wants(name) or not request.names
    ]
    return Chunk(pl.DataFrame(columns), source, pl.Series(places), unit, is_text=True)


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
                    bad.report(f"{source}, line {line}", "the line is not valid JSON", f" ({error.msg})")


def _document(source: str, first: bytes, blocks: Iterable[tuple[int, bytes]]) -> Iterator[tuple[int, Any]]:
    text = bytearray(first)
    for _, block in blocks:
        text += block
        if len(text) > limits.DOCUMENT_BYTES:
            raise InputError(
                f"{source} is one JSON value of over {limits.DOCUMENT_BYTES // 2**20} MiB, the limit. "
                "Save it with one object a line."
            )
    try:
        value = _parse(text.decode(), source)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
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
