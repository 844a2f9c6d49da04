"""The Prebid floors file, schema version 2, for Prebid.js and Prebid Server."""

import difflib
import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveFloat

from reserve_torch._core.messages import note, warn
from reserve_torch._core.options import Options
from reserve_torch.data.io.prebid_floors import Key
from reserve_torch.errors import InputError
from reserve_torch.export.rules import RuleTable

FIELDS = ("domain", "gptSlot", "adUnitCode", "mediaType", "size")
SERVER_FIELDS = ("country", "deviceType", "channel", "bundle", "siteDomain", "pubDomain")
"""Prebid Server knows these too. Prebid.js must be told of them, as of any other."""
_DELIMITERS = "|^~;!#"
_TICKS = 10_000
"""Prebid's floors have 4 decimals."""
_KIB = 1024


@dataclass(frozen=True)
class _ServerLimits:
    """The most that one version of Prebid Server takes from a fetched file, by default."""

    version: str
    rules: float
    fields: int
    kibibytes: int

    def exceeded_by(self, groups: Sequence[Mapping[str, Any]], size: int) -> str:
        """In words, the limits that a file of `size` bytes exceeds. Empty if it keeps to all."""
        exceeded = []
        if any(len(group["values"]) > self.rules for group in groups):
            exceeded.append(f"over {self.rules} rules a group")
        if any(len(group["schema"]["fields"]) > self.fields for group in groups):
            exceeded.append(f"over {self.fields} fields")
        if size > self.kibibytes * _KIB:
            exceeded.append(f"over {self.kibibytes} KiB")
        return " or ".join(exceeded)


_GO_LIMITS = _ServerLimits("Go", rules=100, fields=3, kibibytes=100)
_JAVA_LIMITS = _ServerLimits("Java", rules=math.inf, fields=5, kibibytes=200)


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
            raise InputError(
                f"The log's prices are in {currency}, not {self.currency}. Put the exchange rate in price_scale."
            )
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
    """Refuse a field that a file cannot use, or that looks like a misspelling of one of Prebid's."""
    known = {name.lower(): name for name in (*FIELDS, *SERVER_FIELDS)}
    for name in fields:
        if name.lower() == "bidder":
            raise InputError(
                "Prebid.js and Prebid Server (Go) have no bidder field that a file alone can use; only the Java "
                "server has one. Export format=table for floors by bidder."
            )
        if name not in known.values() and (near := difflib.get_close_matches(name.lower(), known, 1, 0.85)):
            raise InputError(f"Prebid has no field {name!r}. Did you mean {known[near[0]]!r}?")


def _readers(groups: Sequence[Mapping[str, Any]], size: int) -> str:
    """Say which versions of Prebid can read a file of `size` bytes, and warn of what keeps the others from it."""
    fields = list(dict.fromkeys(name for group in groups for name in group["schema"]["fields"]))
    declared = [name for name in fields if name not in FIELDS]
    script = "Prebid.js can read this file"
    if declared:
        script += f" once the page declares {', '.join(declared)} in additionalSchemaFields, and otherwise ignores it"
    if unknown := [name for name in declared if name not in SERVER_FIELDS]:
        warn(f"Prebid has no field {', '.join(unknown)} of its own. {script}.")
        return "Prebid Server cannot read this file."

    servers = []
    for limits in (_GO_LIMITS, _JAVA_LIMITS):
        if excess := limits.exceeded_by(groups, size):
            warn(f"Prebid Server ({limits.version}) does not use floors with {excess}, unless its limits are raised.")
        else:
            servers.append(limits.version)
    if "deviceType" in fields:
        warn(
            "deviceType is not safe on Prebid Server (Java), which takes phones for desktops and gives them the "
            "desktop floors. Leave that field out if the Java version serves this file."
        )
        servers = [version for version in servers if version != _JAVA_LIMITS.version]
    if not servers:
        return f"{script}."
    return f"{script}. Prebid Server ({' and '.join(servers)}) can fetch and read it as it is."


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
