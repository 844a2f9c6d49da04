"""From a log of served auctions to rows that know their segment, round and arm, each taken once."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from reserve_torch.data.log import Log
from reserve_torch.data.schema import FLOOR, PAID, TIME, TOP, WEIGHT
from reserve_torch.data.sketch import Sketch
from reserve_torch.errors import InputError
from reserve_torch.live.traffic import CONTROL, NO_ROUND
from reserve_torch.messages import warn
from reserve_torch.options import Options

EVENT_LABELS = ("modelVersion", "skippedReason", "auctionId")
TABLE_LABELS = ("version", "arm")
PAUSED = "paused"
_ROUND = re.compile(r"(\w+)-r(\d+)(?:-[0-9a-f]{8})?")


class Receipt(Options):
    """Enough of a log to tell that a later one overlaps it."""

    sketch: Sketch
    first_time: float | None
    last_round: int


@dataclass
class Intake:
    log: Log
    features: Sequence[str]
    round: int
    """The present one, which is the last that can have been served."""
    served: Collection[str | None] | None = None
    """The versions of the files that were served, where the log is of Prebid's events."""
    joins_features: bool = False
    scale: float = 1.0
    counted: list[tuple[float, float]] = field(default_factory=list)
    rounds: Counter[int] = field(default_factory=Counter)
    unknown: Counter[str] = field(default_factory=Counter)
    repeated: int = 0

    @property
    def version_column(self) -> str | None:
        return next((name for name in ("modelVersion", "version") if name in self.log.schema.labels), None)

    def receipt(self) -> Receipt | None:
        """Without versions, equal auctions of different rounds could not be told from repeated ones."""
        if self.version_column is None:
            return None
        columns = ("auctionId",) if self.log.spec.events else (self.version_column,)
        first = float(self.log.slice(0, 1).collect()[TIME][0]) if self.log.spec.time else None
        return Receipt(
            sketch=Sketch.of(self.log, columns=(*columns, *self.features)), first_time=first, last_round=self.round
        )

    def is_new(self, receipts: Sequence[Receipt]) -> bool:
        """The auctions that an earlier log covered are left out by their times. With no times, all must be."""
        if self.version_column is None:
            return True
        versions = pl.concat([frame[self.version_column].unique() for frame in self.log.frames()]).unique()
        earliest = min((int(found[2]) for found in map(_ROUND.fullmatch, versions) if found), default=0)
        for receipt in receipts:
            sketch = receipt.sketch
            if (
                receipt.last_round >= earliest
                and set(sketch.columns) <= set(self.log.schema.labels)
                and sketch.is_in(self.log)
            ):
                if receipt.first_time is None or sketch.last_time is None or not self.log.spec.time:
                    warn(
                        "This log overlaps one that was observed before, so it is not counted. Give the new auctions "
                        "alone, or name data.time in every log, so that they can be told apart."
                    )
                    return False
                self.counted.append((receipt.first_time, sketch.last_time))
        return True

    def frames(self) -> Iterator[pl.DataFrame]:
        for frame in self.log.frames():
            for first, last in self.counted:
                is_counted = frame[TIME].is_between(first, last)
                self.repeated, frame = self.repeated + int(is_counted.sum()), frame.filter(~is_counted)
            rows = self._rows(frame)
            self.rounds.update(dict(rows["round"].value_counts().rows()))
            yield rows
        self._account()

    def _rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = [pl.concat_str(self.features, separator="|")] if self.joins_features else map(pl.col, self.features)
        is_control, number = pl.lit(False), pl.lit(NO_ROUND, dtype=pl.Int64)
        if self.log.spec.events:
            is_control = (pl.col("skippedReason") == "random") | pl.col("modelVersion").str.starts_with(f"{CONTROL}-")
        elif "arm" in self.log.schema.labels:
            is_control, number = pl.col("arm").str.to_lowercase() == CONTROL, pl.lit(self.round, dtype=pl.Int64)
        if (column := self.version_column) and (self.log.spec.events or "arm" in self.log.schema.labels):
            counts = dict(frame[column].value_counts().rows())
            numbers = {version: self._round_of(version) for version in counts}
            self.unknown.update({version: counts[version] for version in counts if numbers[version] is None})
            number = pl.col(column).replace_strict(numbers, default=None, return_dtype=pl.Int64)
        paid = pl.col(PAID) if PAID in frame else pl.col(TOP) * (pl.col(TOP) >= pl.col(FLOOR) * (1 - 1e-6))
        return frame.select(
            *(label.alias(str(place)) for place, label in enumerate(labels)),
            *[pl.col("auctionId").alias("draw")] * bool(self.log.spec.events),
            floor=pl.col(FLOOR) / self.scale,
            top=TOP,
            paid=paid / self.scale,
            weight=WEIGHT,
            round=number,
            is_control=is_control,
        ).drop_nulls("round")

    def _round_of(self, version: str) -> int | None:
        found = _ROUND.fullmatch(version)
        if found and int(found[2]) <= self.round and (self.served is None or version in self.served):
            return NO_ROUND if found[1] == PAUSED else int(found[2])
        # Segments that learn alone have always taken any log, wherever its floors came from.
        return NO_ROUND if self.joins_features or version in (self.served or ()) else None

    def _account(self) -> None:
        if self.repeated:
            warn(f"This log overlaps one observed before. The {self.repeated:,} auction(s) of that time are left out.")
        if self.unknown:
            fault = (
                f"{self.unknown.total():,} auction(s) have a {self.version_column} that this experiment never served, "
                f"such as {self.unknown.most_common(1)[0][0]!r}"
            )
            if not self.rounds:
                raise InputError(f"All {fault}. Is this the right log, and the right folder?")
            warn(f"{fault}. They are left out.")
