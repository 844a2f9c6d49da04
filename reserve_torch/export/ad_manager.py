"""Floors for Google Ad Manager: a ladder of pricing rules on a key-value, and a page script that picks a rung.

Where pricing rules overlap the higher price applies, so a table of wildcards cannot be entered as it is. This follows
Ad Manager's published description, and has not been run against it.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat

from reserve_torch._core.messages import note, warn
from reserve_torch._core.options import Options
from reserve_torch._core.storage import write_bytes, write_table
from reserve_torch._core.types import Floats
from reserve_torch.export.rules import RuleTable

MAX_RULES = 200
"""The pricing rules that one network may have."""

PRICING_RULES_FILE = "pricing_rules.csv"
LOOK_UP_FILE = "lookup.csv"
SCRIPT_FILE = "floors.js"
KEY_VALUES_FILE = "key_values.csv"
FILES = (PRICING_RULES_FILE, LOOK_UP_FILE, SCRIPT_FILE, KEY_VALUES_FILE)

FLOOR_KEY = "rt_floor"
ARM_KEY = "rt_arm"
REPORT_SET_UP = (
    f"Make {FLOOR_KEY} and {ARM_KEY} custom dimensions, with every value in {KEY_VALUES_FILE} predefined. Then report "
    f"Total ad requests, Total impressions and Total revenue by Date, the segment's dimensions, {FLOOR_KEY} and "
    f"{ARM_KEY}."
)

_COMBINATIONS = 5_000
_COMBINATIONS_ON_360 = 20_000
"""The most that the numbers of values of a network's custom dimensions may multiply to."""

_CENTS = 100
_FULL_SPAN = 5_000
"""A full ladder's highest rung over its lowest."""
_FULL_DECADES_ABOVE = 2
_REACH_RATE = 0.33
"""A short ladder reaches exp(rate * sqrt(steps)) times its centre: 2.7 times with 10 rungs, and 10 times with 50."""
_RUNGS_FOR_ROUND_CENTRE = 20
_TOLERATED_EXCESS = 1.1
_FLOAT_ERROR = 1e-9

Rule = list[str | None]
"""A label for each field, or None for any value, and then the rung."""


class Ladder(Options):
    """The prices of the pricing rules: CPMs in whole cents that rise by equal ratios. It is entered once."""

    highest: PositiveFloat = 100.0
    rungs: int = Field(default=MAX_RULES, ge=1, le=MAX_RULES)
    price_scale: PositiveFloat = 1.0
    """Multiplies the log's prices into CPM."""
    centre: PositiveFloat | None = None
    """The middle rung of a short ladder, which reaches as far below it as above. A full ladder has none."""

    @classmethod
    def around(cls, typical: float, price_scale: float, rungs: int = MAX_RULES) -> "Ladder":
        """A ladder for floors near `typical`, which is in the log's units.

        A full ladder goes up to the power of ten that is about a hundred times the typical floor. With fewer rungs,
        it gives up reach as well as fineness, so that the steps near the typical floor stay small.
        """
        cpm = max(typical * price_scale, 1 / _CENTS)
        settings = {"rungs": rungs, "price_scale": price_scale}
        if rungs >= MAX_RULES:
            decade = max(1, round(math.log10(cpm)) + _FULL_DECADES_ABOVE)
            return cls.parse(settings | {"highest": 10.0**decade})
        if rungs >= _RUNGS_FOR_ROUND_CENTRE:
            # A model that has moved a little then keeps the ladder that was entered for it.
            cpm = 2.0 ** round(math.log2(cpm))
        centre = max(1, math.floor(cpm * _CENTS * (1 + _FLOAT_ERROR))) / _CENTS
        reach = math.exp(_REACH_RATE * math.sqrt(max(rungs - 1, 0)))
        return cls.parse(settings | {"highest": round(centre * reach, 2), "centre": centre})

    @property
    def prices(self) -> Floats:
        """The CPM of each rung, from the lowest up."""
        highest = _CENTS * self.highest
        if self.centre is None:
            lowest = max(1, round(self.highest / (_FULL_SPAN / _CENTS)))
            return np.array(_rising_cents(lowest, highest, self.rungs)) / _CENTS

        centre = max(1, round(_CENTS * self.centre))
        # Under a small centre there are only so many whole cents.
        rungs_below = min((self.rungs - 1) // 2, centre - 1)
        lowest = max(1, min(round(centre**2 / highest), centre - rungs_below))
        below = _rising_cents(lowest, centre, rungs_below + 1)[:-1]
        above = _rising_cents(centre, highest, self.rungs - rungs_below)
        return np.array(below + above) / _CENTS

    def rung(self, prices: Floats) -> Floats:
        """The CPM at or under each price, and 0 under the lowest."""
        rungs = np.array([0.0, *self.prices])
        cpms = prices * self.price_scale * (1 + _FLOAT_ERROR)
        return rungs[np.searchsorted(rungs, cpms, side="right") - 1]

    def servable(self, prices: Floats, least: float = 0.0) -> Floats:
        """What `rung` makes of prices, in the log's units. One that would go under `least` takes the next rung up."""
        allowed = [cpm for cpm in (0.0, *self.prices) if cpm * (1 + _FLOAT_ERROR) >= least * self.price_scale]
        lowest_allowed = allowed[0] if allowed else self.prices[-1]
        served = np.maximum(self.rung(prices), lowest_allowed) / self.price_scale
        return np.where(np.isclose(served, prices, rtol=_FLOAT_ERROR, atol=0), prices, served)

    def write(
        self,
        folder: Path,
        fields: Sequence[str],
        arms: Mapping[str, tuple[float, RuleTable | None]],
        arm_names: Sequence[str] = (),
        seen_labels: Sequence[Iterable[str]] = (),
        staged: Path | None = None,
    ) -> None:
        """Write the page script, its look-up table, and what is to be entered in Ad Manager.

        Args:
            folder: Where the `FILES` go.
            fields: What the page passes to the script.
            arms: Each arm's share of the requests, and its table unless it sets no floor.
            arm_names: Every arm that may ever be served, if those are more than `arms`. All must be entered.
            seen_labels: For each field, the labels that the tables were chosen on. One of these that has no rule
                does not borrow the rule of a label that differs from it only in case.
            staged: Where to write them, if they are to move to `folder` later.
        """
        rules = {name: self._rules(table) for name, (_, table) in arms.items()}
        rung_names = [_rung_name(price) for price in self.prices]
        values = {
            FLOOR_KEY: [_rung_name(0), *rung_names],
            ARM_KEY: list(dict.fromkeys([*arm_names, *arms])),
        }
        tables = {
            "fields": list(fields),
            "arms": [{"name": name, "share": share, "rules": rules[name]} for name, (share, _) in arms.items()],
            "labels": _labels_to_match(len(fields), rules.values(), seen_labels),
        }
        is_new = not (folder / KEY_VALUES_FILE).exists()
        staged = staged or folder
        has_changed = _write_pricing_rules(folder / PRICING_RULES_FILE, staged / PRICING_RULES_FILE, rung_names)
        _write_key_values(staged / KEY_VALUES_FILE, values)
        _write_look_up(staged / LOOK_UP_FILE, fields, rules)
        _write_script(staged / SCRIPT_FILE, tables)
        if is_new or has_changed:
            note(_set_up(fields, values))

    def _rules(self, table: RuleTable | None) -> list[Rule]:
        """A table's rules, each with its price rounded down to a rung."""
        if table is None or not table.rules:
            return []
        prices = np.array(list(table.rules.values()))
        self._warn_if_outside(prices.max() * self.price_scale)
        rules: list[Rule] = []
        for key, rung in zip(table.rules, self.rung(prices), strict=True):
            labels = [None if label is None else label.strip() for label in key]
            rules.append([*labels, _rung_name(rung)])
        return rules

    def _warn_if_outside(self, largest_cpm: float) -> None:
        lowest = self.prices[0]
        highest = self.prices[-1]
        if largest_cpm > _TOLERATED_EXCESS * highest or 0 < largest_cpm * (1 + _FLOAT_ERROR) < lowest:
            advice = "Check price_scale." if self.centre is None else "Check price_scale, or use more max_rules."
            warn(f"Some floors lie outside the ladder, from {lowest:g} to {highest:g} CPM. {advice}")


def _rising_cents(first: int, last: float, count: int) -> list[int]:
    """`count` whole numbers that rise by equal ratios, and by at least 1, from `first` to about `last`."""
    cents = [first]
    for steps_left in range(count - 1, 0, -1):
        ratio = (last / cents[-1]) ** (1 / steps_left)
        cents.append(max(cents[-1] + 1, round(cents[-1] * ratio)))
    return cents


def _rung_name(cpm: float) -> str:
    return f"{cpm:.2f}"


def _labels_to_match(
    field_count: int, rules_by_arm: Iterable[list[Rule]], seen_labels: Sequence[Iterable[str]]
) -> list[list[str]]:
    """For each field, the labels of the rules, and then the seen labels that differ from one of those only in case."""
    rules = [rule for own in rules_by_arm for rule in own]
    by_field = []
    for field in range(field_count):
        ruled = [label for rule in rules if (label := rule[field]) is not None]
        folded = {label.lower() for label in ruled}
        seen = seen_labels[field] if seen_labels else ()
        twins = sorted(label for label in seen if label.lower() in folded)
        by_field.append(list(dict.fromkeys(ruled + twins)))
    return by_field


def _write_pricing_rules(path: Path, staged: Path, rung_names: list[str]) -> bool:
    """Returns whether they replace other rules."""
    rules = pl.DataFrame(
        {
            "name": [f"{FLOOR_KEY} {name}" for name in rung_names],
            "key": FLOOR_KEY,
            "value": rung_names,
            "floor": rung_names,
        }
    )
    earlier = path.read_bytes() if path.is_file() else None
    write_table(staged, [rules])
    has_changed = earlier not in (None, staged.read_bytes())
    if has_changed:
        warn(
            f"{path} has changed. Enter it and {KEY_VALUES_FILE} in Ad Manager again before you load the new "
            f"{SCRIPT_FILE}: a rung without a pricing rule sets no floor."
        )
    return has_changed


def _write_key_values(path: Path, values: Mapping[str, list[str]]) -> None:
    rows = [(key, value) for key, own in values.items() for value in own]
    write_table(path, [pl.DataFrame(rows, ["key", "value"], orient="row")])


def _write_look_up(path: Path, fields: Sequence[str], rules: Mapping[str, list[Rule]]) -> None:
    columns = [f"{name} (field)" if name in ("arm", "rung") else name for name in fields]
    rows = [[arm, *(cell or "*" for cell in rule)] for arm, own in rules.items() for rule in own]
    write_table(path, [pl.DataFrame(rows, ["arm", *columns, "rung"], orient="row")])


def _write_script(path: Path, tables: Mapping[str, Any]) -> None:
    # With no < left in it, the data cannot end a <script> element.
    data = json.dumps(tables).replace("<", "\\u003c")
    template = files(__package__).joinpath("ad_manager.js").read_text("utf-8")
    write_bytes(path, template.replace("TABLES", data).encode())


def _set_up(fields: Sequence[str], values: Mapping[str, list[str]]) -> str:
    """The steps in Ad Manager that serve the floors, and that yield a report which `experiment` can read."""
    floor_values = len(values[FLOOR_KEY])
    arm_values = len(values[ARM_KEY])
    pricing_rules = floor_values - 1
    steps = [
        "Set up Ad Manager once. (This was checked against a description of Ad Manager only.)",
        f"1. Create the keys {FLOOR_KEY} and {ARM_KEY}, and make both custom dimensions. Predefine every value in "
        f"{KEY_VALUES_FILE}, 0.00 and each arm's name included: a value that is not defined is in no report.",
        f"2. Check the limit: the numbers of values of all your custom dimensions may multiply to {_COMBINATIONS:,}, "
        f"or {_COMBINATIONS_ON_360:,} on Ad Manager 360. These two make {floor_values} x {arm_values} = "
        f"{floor_values * arm_values:,}.",
        f"3. Enter the {pricing_rules} pricing rule(s) in {PRICING_RULES_FILE}. A network may have {MAX_RULES} in all; "
        "max_rules makes a new ladder shorter.",
        f"4. Load {SCRIPT_FILE} on the page, and call reserveTorch.setFloor before each request.",
        f"5. Schedule a daily report. Dimensions: Date, those for {', '.join(fields)}, and the custom dimensions "
        f"{FLOOR_KEY} and {ARM_KEY} (not Key-values). Metrics: Total ad requests, Total impressions, Total revenue.",
    ]
    return "\n".join(steps)
