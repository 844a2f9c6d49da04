"""The Prebid floors file, schema version 2, in the subset that Prebid.js and Prebid Server both accept."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat

from reserve_torch.errors import InputError, suggest
from reserve_torch.export.rules import Key, RuleTable
from reserve_torch.messages import note, warn
from reserve_torch.options import Options

FIELDS = ("domain", "gptSlot", "adUnitCode", "mediaType", "size")
_SERVER_RULES, _SERVER_FIELDS, _SERVER_BYTES = 100, 3, 100 * 1024
_DELIMITERS = "|^~;!#"
_TICKS = 10_000


class PrebidFormat(Options):
    currency: str = Field(default="USD", pattern="^[A-Za-z]{3}$")
    price_scale: PositiveFloat = 1.0
    skip_rate: int = Field(default=0, ge=0, le=100)

    def for_log(self, currency: str | None, is_chosen: bool) -> Self:
        """In the currency that the log names, unless the user chose one."""
        if currency is None or currency == self.currency.upper() or not re.fullmatch("[A-Z]{3}", currency):
            return self
        if not is_chosen:
            note(f"The log's prices are in {currency}, so the floors are too.")
            return self.replace(currency=currency)
        if self.price_scale == 1:
            warn(f"The log's prices are in {currency}, not {self.currency}. Put the exchange rate in price_scale.")
        return self

    def floor(self, prices: np.ndarray) -> np.ndarray:
        """In CPM, above 0, and rounded down to 4 decimals: Prebid would round up, past the bids at a price atom."""
        return np.asarray(np.maximum(np.floor(prices * self.price_scale * _TICKS * (1 + 1e-12)), 1) / _TICKS)

    def servable(self, prices: np.ndarray) -> np.ndarray:
        """What `floor` makes of prices, in the log's units."""
        served = self.floor(prices) / self.price_scale
        return np.where(np.isclose(served, prices, rtol=1e-11, atol=0), prices, served)

    def file(self, fields: Sequence[str], arms: Mapping[str, RuleTable]) -> bytes:
        """One model group for each arm, with equal weights."""
        delimiter = _delimiter([key for table in arms.values() for key in table.rules])
        groups = []
        for arm, table in arms.items():
            floors = self.floor(np.array(list(table.rules.values()))).tolist()
            values = {
                delimiter.join(value or "*" for value in key): floor
                for key, floor in zip(table.rules, floors, strict=True)
            }
            digest = hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]
            schema = {"fields": list(fields), "delimiter": delimiter}
            group = {"modelVersion": f"{arm}-{digest}", "modelWeight": 100 // len(arms), "schema": schema}
            groups.append(group | {"values": values, "default": values[delimiter.join("*" * len(fields))]})
            if max(table.rules.values()) > 0 and max(floors) < 0.01:
                warn("Every floor is under 0.01 CPM, where rounding to 4 decimals is coarse. Check price_scale.")
        header = {
            "floorProvider": "reserve-torch",
            "floorsSchemaVersion": 2,
            "currency": self.currency.upper(),
            "skipRate": self.skip_rate,
        }
        content = json.dumps(header | {"modelGroups": groups}, indent=1).encode() + b"\n"
        if (
            max(len(table.rules) for table in arms.values()) > _SERVER_RULES
            or len(fields) > _SERVER_FIELDS
            or len(content) > _SERVER_BYTES
        ):
            warn(
                f"Prebid Server discards files with over {_SERVER_RULES} rules a group, {_SERVER_FIELDS} fields or "
                f"{_SERVER_BYTES // 1024} KiB, unless its limits are raised. Prebid.js accepts this one."
            )
        return content


def arms_file(prebid: PrebidFormat, fields: Sequence[str], arms: pl.DataFrame) -> bytes:
    """An experiment's arms as two model groups. With several fields, a segment is their values joined by |."""
    check_fields(fields)
    tables: dict[str, dict[Key, float]] = {"low": {}, "high": {}}
    for segment, arm, floor in arms.rows():
        values = segment.lower().split("|") if len(fields) > 1 else [segment.lower()]
        if len(values) != len(fields):
            raise InputError(
                f"The segment {segment!r} must be {len(fields)} values joined by |, one for each of {list(fields)}."
            )
        key = tuple(None if value in ("", "*") else value for value in values)
        if key in tables[arm]:
            raise InputError(
                f"Prebid ignores case, so it cannot tell the segment {segment!r} from another. Merge them."
            )
        tables[arm][key] = floor
    anything = (None,) * len(fields)
    return prebid.file(
        fields,
        {arm: RuleTable(rules | {anything: rules.get(anything, 0.0)}) for arm, rules in tables.items()},
    )


def check_fields(fields: Sequence[str]) -> None:
    for name in fields:
        if name.lower() == "bidder":
            raise InputError("Prebid has no bidder field that a file alone can use. Export format=table for that.")
        if name not in FIELDS:
            raise InputError(
                f"{name!r} is not a field that both Prebid.js and Prebid Server know. {suggest(name, FIELDS)}"
            )


def _delimiter(keys: Sequence[Key]) -> str:
    """Prebid has no escaping, so pick a delimiter that no value holds."""
    text = "".join(value for key in keys for value in key if value)
    free = next((mark for mark in _DELIMITERS if mark not in text), None)
    if free is None:
        raise InputError(
            f"The fields' values hold every delimiter that could part them ({_DELIMITERS}). Clean one out."
        )
    if free != "|":
        note(f"Some values hold '|', so the file's delimiter is '{free}'.")
    return free
