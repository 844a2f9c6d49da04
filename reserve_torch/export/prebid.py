"""The Prebid floors file, schema version 2, for Prebid.js and Prebid Server."""

import difflib
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveFloat

from reserve_torch.errors import InputError
from reserve_torch.export.rules import Key, RuleTable
from reserve_torch.messages import note, warn
from reserve_torch.options import Options

FIELDS = ("domain", "gptSlot", "adUnitCode", "mediaType", "size")
SERVER_FIELDS = ("country", "deviceType", "channel", "bundle", "siteDomain", "pubDomain")
"""Prebid Server knows these too. Prebid.js must be told of them, as of any other."""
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

    def group(self, version: str, weight: int, fields: Sequence[str], table: RuleTable) -> dict[str, Any]:
        """A model group. Its `modelVersion` ends in a digest of its rules, so that it names them for good."""
        delimiter = _delimiter(list(table.rules))
        floors = self.floor(np.array(list(table.rules.values()))).tolist()
        values = {
            delimiter.join(value or "*" for value in key): floor for key, floor in zip(table.rules, floors, strict=True)
        }
        digest = hashlib.sha256(json.dumps([values, list(fields), self.currency]).encode()).hexdigest()[:8]
        return {
            "modelVersion": f"{version}-{digest}",
            "modelWeight": weight,
            "schema": {"fields": list(fields), "delimiter": delimiter},
            "values": values,
            "default": values[delimiter.join("*" * len(fields))],
        }

    def file(self, groups: Sequence[Mapping[str, Any]]) -> bytes:
        header = {
            "floorProvider": "reserve-torch",
            "floorsSchemaVersion": 2,
            "currency": self.currency.upper(),
            "skipRate": self.skip_rate,
        }
        content = json.dumps(header | {"modelGroups": groups}, indent=1).encode() + b"\n"
        if 1 / _TICKS < max(floor for group in groups for floor in group["values"].values()) < 0.01:
            warn("Every floor is under 0.01 CPM, where rounding to 4 decimals is coarse. Check price_scale.")
        note(_readers(groups, len(content)))
        return content


def check_fields(fields: Sequence[str]) -> None:
    known = {name.lower(): name for name in (*FIELDS, *SERVER_FIELDS)}
    for name in fields:
        if name.lower() == "bidder":
            raise InputError("Prebid has no bidder field that a file alone can use. Export format=table for that.")
        if name not in known.values() and (near := difflib.get_close_matches(name.lower(), known, 1, 0.85)):
            raise InputError(f"Prebid has no field {name!r}. Did you mean {known[near[0]]!r}?")


def _readers(groups: Sequence[Mapping[str, Any]], size: int) -> str:
    """Which of the two implementations can read a file."""
    fields = list(dict.fromkeys(name for group in groups for name in group["schema"]["fields"]))
    declared = [name for name in fields if name not in FIELDS]
    script = "Prebid.js can read this file"
    if declared:
        script += f" once the page declares {', '.join(declared)} in additionalSchemaFields, and otherwise ignores it"
    if unknown := [name for name in declared if name not in SERVER_FIELDS]:
        warn(f"Prebid has no field {', '.join(unknown)} of its own. {script}.")
        return "Prebid Server cannot read this file."
    is_wide = any(len(one["values"]) > _SERVER_RULES or len(one["schema"]["fields"]) > _SERVER_FIELDS for one in groups)
    if is_wide or size > _SERVER_BYTES:
        warn(
            f"Prebid Server discards files with over {_SERVER_RULES} rules a group, {_SERVER_FIELDS} fields or "
            f"{_SERVER_BYTES // 1024} KiB, unless its limits are raised."
        )
        return f"{script}."
    return f"{script}. Prebid Server can read it as it is."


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
