"""A small record of which auctions a model has seen, from which a later log can be told to hold some of them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer

from reserve_torch._core.options import Options
from reserve_torch.data.log import Log
from reserve_torch.data.schema import SECOND, TOP
from reserve_torch.data.stored_hashes import LowestHashes, hash_rows, pack, unpack
from reserve_torch.data.traces import Traces
from reserve_torch.data.units import without_copies

_MOST_UNIQUE = 1024
"""A sketch holds at most this many hashes that occurred once."""
_MOST_COUNTED = 4 * _MOST_UNIQUE
"""They are found among this many of the lowest hashes, whether those recur or not."""
_MOST_FEATURES = 6

# The chances in a sketch are themselves estimates, hence the wide margins.
_MATCH_MARGIN = 1.2
_MATCH_DEVIATIONS = 4
_NOVELTY_MARGIN = 0.7
_NOVELTY_DEVIATIONS = 3
_LEAST_NOVELTY = 1e-9

_HASH_RANGE = 2**64


class _Overlap(NamedTuple):
    """How the hashes of a log compare with those of a sketch."""

    total: int
    """The sum of all the log's hashes, as in `Sketch.totals`."""
    matches: int
    """How many of the sketch's unique hashes the log has."""
    in_range: int
    """How many of the log's auctions have a hash no higher than the sketch's highest."""
    novel: int
    """How many of those the sketch does not have."""


class Sketch(Options):
    """The lowest hashes of a log's auctions. Those are an even sample of it, and reveal no bid."""

    columns: tuple[str, ...]
    """The features that are hashed along with the top two bids."""
    hashes: str
    """The lowest hashes that occurred once, in base 64."""
    recurrence: float
    """The chance that one fresh auction looks like a given one of them (Good and Turing)."""
    repeated: str
    """The hashes in the same range that occurred more often."""
    novelty: float
    """The chance that a fresh auction looks like none that was seen."""
    totals: tuple[int, ...]
    """The sum of all hashes, without and with the held-out auctions. It knows the very same log again, even if none of
    its auctions is unique."""
    last_time: float | None
    traces: Traces | None = None
    """What knows the auctions again after their bids were rewritten. Sketches of earlier releases lack it."""

    @classmethod
    def of(cls, seen: Log, held_out: Log | None = None, columns: tuple[str, ...] | None = None) -> "Sketch":
        """Sketch the auctions that a model has seen.

        Args:
            seen: Those auctions.
            held_out: The rest of the same log, so that the whole of it can be known again.
            columns: The features to hash. By default the first few, unless they belong to each bid. Only with
                that default does the sketch also know the auctions when they are written differently.
        """
        traces = None
        if not columns:
            columns = () if seen.schema.personal else seen.schema.features[:_MOST_FEATURES]
            traces = Traces.of(without_copies(seen), columns)
        lowest, counts, seen_total = _count_lowest(seen, columns)
        whole_total = seen_total
        if held_out is not None:
            whole_total += sum(int(hashes.sum()) for hashes in _hashes(held_out, columns))

        unique = lowest[counts == 1]
        seen_twice = int((counts == 2).sum())
        # Good and Turing's estimate, with half a count added so that it is never 0.
        expected_repeats = 2 * (seen_twice + 0.5) / max(1, len(unique))
        return cls(
            columns=columns,
            hashes=pack(unique),
            repeated=pack(lowest[counts > 1]),
            novelty=len(unique) / counts.sum(),
            recurrence=expected_repeats / len(seen),
            totals=(seen_total % _HASH_RANGE, whole_total % _HASH_RANGE),
            last_time=seen.time_span()[1] if seen.spec.time else None,
            traces=traces,
        )

    @model_serializer(mode="wrap")
    def _dump_without_absent_traces(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        content: dict[str, Any] = dump(self)
        # A live experiment's sketches have none, and so its state keeps its format.
        if self.traces is None:
            content.pop("traces", None)
        return content

    def is_in(self, log: Log) -> bool:
        """Whether more of the sketched auctions are in `log` than chance explains."""
        if log.spec.time and self.last_time is not None and log.time_span()[0] > self.last_time:
            return False
        by_traces = None if self.traces is None else self.traces.are_in(without_copies(log), self.columns)
        if by_traces is not None:
            return by_traces

        unique = unpack(self.hashes)
        overlap = self._compare(log, unique)
        is_same_log = overlap.total in self.totals
        return (
            is_same_log
            or self._has_too_many_matches(overlap, len(unique), len(log))
            or self._has_too_little_new(overlap, len(unique))
        )

    def _compare(self, log: Log, unique: np.ndarray) -> _Overlap:
        known = np.concatenate([unique, unpack(self.repeated)])
        is_matched = np.zeros(len(unique), dtype=bool)
        total = 0
        in_range = 0
        novel = 0
        for hashes in _hashes(log, self.columns):
            total += int(hashes.sum())
            hashes = hashes[hashes <= known.max()]
            is_matched |= np.isin(unique, hashes)
            in_range += len(hashes)
            novel += int((~np.isin(hashes, known)).sum())
        return _Overlap(total % _HASH_RANGE, int(is_matched.sum()), in_range, novel)

    def _has_too_many_matches(self, overlap: _Overlap, unique_count: int, auctions: int) -> bool:
        """Whether more of the unique auctions recur than so many fresh ones would give."""
        chance_of_match = -math.expm1(-self.recurrence * auctions)
        expected = _MATCH_MARGIN * chance_of_match * unique_count
        return overlap.matches > expected + _MATCH_DEVIATIONS * math.sqrt(expected) + 1

    def _has_too_little_new(self, overlap: _Overlap, unique_count: int) -> bool:
        """Whether fewer auctions are new than a fresh log would have.

        Where prices repeat by chance, that is how a part of the old log gives itself away.
        """
        sketched_auctions = unique_count / max(self.novelty, _LEAST_NOVELTY)
        expected = _NOVELTY_MARGIN * self.novelty * min(overlap.in_range, sketched_auctions)
        return overlap.novel < expected - _NOVELTY_DEVIATIONS * math.sqrt(expected)


def _count_lowest(log: Log, features: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, int]:
    """The log's lowest distinct hashes, how often each occurs, and the sum of all its hashes."""
    counter = LowestHashes(_MOST_COUNTED)
    total = 0
    for hashes in _hashes(log, features):
        total += int(hashes.sum())
        counter.add(hashes)

    lowest = counter.hashes
    counts = counter.counts
    unique = lowest[counts == 1]
    if len(unique) > _MOST_UNIQUE:
        is_kept = lowest <= unique[_MOST_UNIQUE - 1]
        lowest = lowest[is_kept]
        counts = counts[is_kept]
    return lowest, counts, total


def _hashes(log: Log, features: tuple[str, ...]) -> Iterator[np.ndarray]:
    """A hash of each auction's top two bids and `features`, a block at a time."""
    return log.map(lambda frame: hash_rows(frame[[TOP, SECOND, *features]]))
