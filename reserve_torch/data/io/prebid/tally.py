"""What became of a log's events, and whether so many were bad that the log cannot be trusted."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import note, warn
from reserve_torch.data.io.chunk import WHY_NOT_TO_SKIP, warn_of_left_out
from reserve_torch.data.io.prebid.wins import Win
from reserve_torch.errors import InputError

HANDFUL = 5
"""This many bad events never stop a log, however short it is."""
BAD_SHARE = 0.01
"""Beyond a handful, more than this share of bad events stop it."""


class Example(NamedTuple):
    """The first bad event of one cause."""

    where: str
    detail: str


@dataclass
class Tally:
    """The counts of one process, or the sum of all."""

    good: int = 0
    repeated: int = 0
    without_time: int = 0
    """Good events whose timestamp was replaced."""
    bad: Counter[str] = field(default_factory=Counter)
    """By cause."""
    examples: dict[str, Example] = field(default_factory=dict)
    with_bad_bids: int = 0
    """Bad events whose fault is in a bid. An auction without bids cannot have one, so they go with the outcome."""
    wins: list[Win] = field(default_factory=list)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.good += tally.good
            total.repeated += tally.repeated
            total.without_time += tally.without_time
            total.bad += tally.bad
            total.with_bad_bids += tally.with_bad_bids
            total.wins += tally.wins
            total.examples = tally.examples | total.examples
        return total

    def check(self, skips_any_number: bool) -> None:
        """Stop if the faults are more than browsers explain: the collector or the settings are then wrong."""
        if not self.bad:
            return
        cause, count = self.bad.most_common(1)[0]
        where, detail = self.examples[cause]
        if not self.good:
            raise InputError(f"The log has no good auctionEnd event. {where}: {cause}{detail}.")
        bad = self.bad.total()
        events = self.good + bad
        if not skips_any_number and bad > self._most_strays:
            remedy = f"Mend them: {WHY_NOT_TO_SKIP}" if self._is_biased else "Mend them, or set data.on_bad_rows=skip"
            raise InputError(
                f"{bad:,} of {events:,} events are bad, which is more than {HANDFUL} and more than {BAD_SHARE:.0%}. "
                f"In {count:,} of them {cause}, first at {where}{detail}. {remedy}."
            )

    def tell(self) -> list[Doubt]:
        """Tell the user of every event that was left out or changed. Returns the doubt about any bias from that."""
        doubts = []
        if self.bad:
            causes = [
                f"{count:,} where {cause} (first at {self.examples[cause].where})"
                for cause, count in self.bad.most_common()
            ]
            bad = self.bad.total()
            message = f"Left out {bad:,} bad event(s) of {self.good + bad:,}: {'; '.join(causes)}."
            doubts = warn_of_left_out(message, self.with_bad_bids if self._is_biased else 0)
        if self.repeated:
            note(f"{self.repeated:,} event(s) repeat an earlier one, as when a browser retries. Each counts once.")
        if self.good and self.without_time == self.good:
            warn("No event has a timestamp that can be read, so they are taken in the order of the files.")
        elif self.without_time:
            note(f"{self.without_time:,} event(s) have a missing or absurd timestamp, and take their neighbour's.")
        return doubts

    @property
    def _most_strays(self) -> float:
        """How many bad events browsers explain."""
        return max(HANDFUL, BAD_SHARE * (self.good + self.bad.total()))

    @property
    def _is_biased(self) -> bool:
        return self.with_bad_bids > self._most_strays
