"""Floors for Google Ad Manager: a ladder of pricing rules on a key-value, and a page script that picks a rung.

Where pricing rules overlap the higher price applies, so a table of wildcards cannot be entered as it is. This follows
Ad Manager's published description, and has not been run against it.
"""

import json
import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat

from reserve_torch.export.rules import RuleTable
from reserve_torch.messages import note, warn
from reserve_torch.options import Options
from reserve_torch.solvers.sweep import Floats
from reserve_torch.storage import write_bytes, write_table

MAX_RULES = 200
FILES = ("pricing_rules.csv", "lookup.csv", "floors.js")
FLOOR_KEY, ARM_KEY = "rt_floor", "rt_arm"


class Ladder(Options):
    """CPMs in whole cents that rise by equal ratios. It depends on no model, so it is entered once."""

    highest: PositiveFloat = 100.0
    rungs: int = Field(default=MAX_RULES, ge=2, le=MAX_RULES)
    price_scale: PositiveFloat = 1.0

    @classmethod
    def around(cls, typical: float, price_scale: float, rungs: int = MAX_RULES) -> "Ladder":
        """Up to the power of ten that is about a hundred times a `typical` floor, in the log's units."""
        highest = 10.0 ** max(1, round(math.log10(max(typical * price_scale, 0.01)) + 2))
        return cls.parse({"highest": highest, "rungs": rungs, "price_scale": price_scale})

    @property
    def prices(self) -> Floats:
        cents = [max(1, round(self.highest / 50))]
        for left in range(self.rungs - 1, 0, -1):
            cents.append(max(cents[-1] + 1, round(cents[-1] * (100 * self.highest / cents[-1]) ** (1 / left))))
        return np.array(cents) / 100

    def rung(self, prices: Floats) -> Floats:
        """The CPM at or under each price, and 0 under the lowest."""
        rungs = np.array([0.0, *self.prices])
        return rungs[np.searchsorted(rungs, prices * self.price_scale * (1 + 1e-9), side="right") - 1]

    def servable(self, prices: Floats) -> Floats:
        served = self.rung(prices) / self.price_scale
        return np.where(np.isclose(served, prices, rtol=1e-9, atol=0), prices, served)

    def write(self, folder: Path, fields: Sequence[str], arms: Mapping[str, tuple[float, RuleTable | None]]) -> None:
        """Each arm has its share of the requests, and a table unless it sets no floor."""
        rows, script = [], []
        for arm, (share, table) in arms.items():
            rules = {} if table is None else table.rules
            prices = np.array(list(rules.values()))
            if len(prices) and (
                prices.max() * self.price_scale > 1.1 * self.highest or 0 < prices.max() * self.price_scale < 0.01
            ):
                warn(f"Some floors lie outside the ladder, from 0.01 to {self.highest:g} CPM. Check price_scale.")
            own = [[*key, f"{rung:.2f}"] for key, rung in zip(rules, self.rung(prices), strict=True)]
            rows += [[arm, *(value or "*" for value in rule)] for rule in own]
            script.append({"name": arm, "share": share, "rules": own})
        names = [f"{price:.2f}" for price in self.prices]
        ladder = {"name": [f"{FLOOR_KEY} {name}" for name in names], "key": FLOOR_KEY, "value": names, "floor": names}
        write_table(folder / FILES[0], [pl.DataFrame(ladder)])
        columns = [f"{name} (field)" if name in ("arm", "rung") else name for name in fields]
        write_table(folder / FILES[1], [pl.DataFrame(rows, ["arm", *columns, "rung"], orient="row")])
        # With no < left in it, the data cannot end a <script> element.
        data = json.dumps({"fields": list(fields), "arms": script}).replace("<", "\\u003c")
        template = files(__package__).joinpath("ad_manager.js").read_text("utf-8")
        write_bytes(folder / FILES[2], template.replace("TABLES", data).encode())
        note(
            f"Enter {FILES[0]} in Ad Manager once, as unified pricing rules, and make the keys {FLOOR_KEY} and "
            f"{ARM_KEY} "
            f"reportable. Load {FILES[2]} on the page. This was checked against a description of Ad Manager only."
        )
