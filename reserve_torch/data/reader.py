"""The one way in: files or a frame become a checked log, in memory while they fit and on disk beyond."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from reserve_torch._core import distributed
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.messages import note, progress, track
from reserve_torch.data import accounting
from reserve_torch.data.bid_lists import is_field_of_bids
from reserve_torch.data.io.chunk import BadRows, Chunk, Request
from reserve_torch.data.io.files import find_files
from reserve_torch.data.io.prebid.screen import EventScreen
from reserve_torch.data.io.prebid.tally import Tally
from reserve_torch.data.io.prebid.wins import table_of_wins
from reserve_torch.data.io.sources import Frame, read_file, read_frame
from reserve_torch.data.io.times import TimeForm
from reserve_torch.data.layout import check_layout, request_for
from reserve_torch.data.log import Log
from reserve_torch.data.preview import first_rows, look_over
from reserve_torch.data.rounding import check_ids
from reserve_torch.data.rows import NAMED_BIDS, ReadingHints, RowChecker
from reserve_torch.data.schema import Schema, infer_schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.table import TableBuilder
from reserve_torch.errors import InputError

MEMORY_CELLS = 16_000_000
"""A log with more cells than this is streamed from disk."""

_FORMATS_OF_KEY = {
    "delimiter": ("csv",),
    "names": ("csv", "xlsx"),
    "sheet": ("xlsx",),
    "encoding": ("csv", "json", "events"),
    "records": ("json", "events"),
    "events": ("events",),
    "floors_file": ("events",),
}
"""The `data.*` keys that only some formats use."""


class _Reading(NamedTuple):
    """What one pass over a log leaves."""

    table: TableBuilder
    """This process's good rows."""
    checkers: list[RowChecker]
    """One for each process, with its counts of the other rows."""
    events: Tally
    """What became of the Prebid events of all processes, if there were any."""


def read_log(
    spec: DataSpec,
    frame: Frame | None = None,
    *,
    schema: Schema | None = None,
    personal: bool = False,
    keep_bids: bool = False,
    seed: int | None = None,
    scratch: Path | None = None,
    may_be_empty: bool = False,
    may_doubt: bool = False,
    in_units: bool = False,
    time_form: TimeForm | None = None,
) -> Log:
    """Read and check a log.

    Args:
        spec: What the log's columns mean, and where and how it is stored.
        frame: The log itself. Without it, the files at `spec.path` are read.
        schema: The features. Without it, they are inferred from the first rows.
        personal: Whether each bid is to get its own reserve.
        keep_bids: Keep all bids of each auction, and not just the top two.
        seed: Shuffles a log that has no time. With None, such a log keeps its order. Others are ordered by time.
        scratch: Where a log that is too large for memory gets its temporary folder.
        may_be_empty: Accept a log without any usable auction.
        may_doubt: Look for columns that tell of unsold lots, which cast doubt on a verdict about this log.
        in_units: Put auctions that depend on each other together, as a log needs that is to be split or scored.
        time_form: For a trained run, how its own log wrote its times.

    Returns:
        The log, with one row for each auction.

    >>> log = read_log(DataSpec(top_bid="bid"), {"bid": [1.5, 2.0], "slot": ["top", "side"]})
    >>> len(log), log.schema.labels
    (2, ('slot',))
    """
    check_layout(spec, personal, keep_bids)
    has_default_features = schema is None and spec.features is None
    files = log_files(spec) if frame is None else []
    unnamed = look_over(files, frame, spec, may_doubt)
    if unnamed.currency and spec.rates:
        # The run must find the column again, to convert the seller values of its requests.
        spec = spec.replace(currency=unnamed.currency)
        note(f"By its values, {unnamed.currency!r} is the currency of the prices.")
    whole_frame = None if frame is None else read_frame(frame, request_for(spec, schema, unnamed.currency))
    chooses_features = schema is None
    if schema is None:
        first = whole_frame or first_rows(files, request_for(spec, None), spec)
        schema = _choose_features(first, spec, personal, unnamed.sales)

    table = TableBuilder(spec, schema, keep_bids, seed, scratch, MEMORY_CELLS)
    hints = ReadingHints(unnamed.currency, time_form)
    reading = _read_files(files, table, hints) if whole_frame is None else _read_whole_frame(whole_frame, table, hints)
    log = _finish(reading, unnamed.sales, has_default_features, may_be_empty, in_units)
    if chooses_features and log.parts:
        accounting.account_for_doubtful_cells(log)
    if log.has_units:
        accounting.account_for_units(log)

    _warn_of_unused_keys(spec, is_frame=frame is not None)
    if log.is_streamed:
        note("The run is working from disk, in shards. The encoder and any segments are fitted to an even sample.")
    if log.parts and has_default_features:
        features = ", ".join(log.schema.features) or "none"
        note(f"No data.features given, so the features are: {features}.")
    return log


def check_columns(spec: DataSpec) -> None:
    """Refuse files that lack a named bid, time or feature. It takes only their first rows, and no PyTorch."""
    if spec.path is None or spec.events:
        return
    request = request_for(spec, None)
    first = first_rows(log_files(spec), request, spec)
    always_read = {spec.top_bid, spec.second_bid, spec.bid, spec.time, *(spec.features or ()), *spec.text}
    for name in request.missing_from(first.frame.columns):
        if name in always_read:
            first.column(name)


def refuse_guessed_floors(log: Log) -> None:
    """Refuse a Prebid log in which the floors of auctions without a bid are not known.

    In first price those auctions are the evidence against a floor.
    """
    if log.guessed_floors:
        raise InputError(
            f"{log.guessed_floors:,} auction(s) had no bid, so Prebid logged no floor for them, and every floor would "
            "seem to sell. Name the floors files that were being served in data.floors_file."
        )


def log_files(spec: DataSpec) -> list[Path]:
    """The files that `data.path` stands for, in the order in which they are read."""
    if spec.path is None:
        raise InputError("data.path is required: give a file, a folder or a glob.")
    return find_files(spec.path)


def read_chunks(files: Sequence[Path], request: Request, spec: DataSpec, bad: BadRows) -> Iterator[tuple[int, Chunk]]:
    """The chunks of this process's files, each with the number of its file. Their cells are not checked."""
    screen = EventScreen(spec, bad.skip, request.verbatim)
    yield from _own_chunks(files, request, spec, bad, screen)
    screen.tally.check(bad.skip)
    screen.tally.tell()


def _choose_features(first: Chunk, spec: DataSpec, personal: bool, sale_columns: Sequence[str]) -> Schema:
    schema = infer_schema(first, spec, personal, sale_columns)
    for name in set(schema.features) & set(spec.categorical):
        check_ids(first, name, "different labels", is_fatal=False)
    return schema


def _read_whole_frame(chunk: Chunk, table: TableBuilder, hints: ReadingHints) -> _Reading:
    """Fill an empty table from a frame. That is in memory already, so the table stays there."""
    checker = RowChecker(table.spec, table.schema, BadRows(table.spec.skips_bad_rows), hints)
    table.add(0, checker.rows(chunk), may_spill=False)
    return _Reading(table, [checker], Tally())


def _read_files(files: Sequence[Path], table: TableBuilder, hints: ReadingHints) -> _Reading:
    """Fill an empty table from the files.

    Prebid events are read a second time if the currency that was taken for the log's own proves to be a stray one.
    """
    screen = EventScreen(table.spec, skips_any_number=table.spec.skips_bad_rows)
    checker = _fill(table, files, screen, hints)
    second_screen = screen.for_second_reading()
    if second_screen is not None:
        screen = second_screen
        table = table.emptied()
        checker = _fill(table, files, screen, hints)

    events = Tally.sum(distributed.gather([screen.tally]))
    with distributed.together():
        events.check(screen.skips_any_number)
    return _Reading(table, distributed.gather([checker]), events)


def _fill(table: TableBuilder, files: Sequence[Path], screen: EventScreen, hints: ReadingHints) -> RowChecker:
    """Add the good rows of this process's files to the table. Returns the checker, which has counted the others."""
    spec = table.spec
    request = request_for(spec, table.schema, hints.currency_column)
    checker = RowChecker(spec, table.schema, BadRows(spec.skips_bad_rows), hints)
    if spec.stream or distributed.size() > 1:
        table.spill()
    with distributed.together():
        for file_number, chunk in _own_chunks(files, request, spec, checker.bad, screen):
            table.add(file_number, checker.rows(chunk), may_spill=spec.stream is None)
    return checker


def _own_chunks(
    files: Sequence[Path], request: Request, spec: DataSpec, bad: BadRows, screen: EventScreen
) -> Iterator[tuple[int, Chunk]]:
    """The chunks of this process's share of the files, each with the number of its file."""
    own_files = distributed.share(list(enumerate(files)))
    formats = set()
    has_archive = False
    with progress("Reading rows", None) as advance:
        for file_number, path in track(own_files, "Reading files", len(own_files)):
            for chunk in read_file(path, request, spec, bad, screen):
                yield file_number, chunk
                advance(len(chunk.frame))
                formats.add(chunk.format)
                has_archive |= chunk.source.startswith(f"{path}/")
    # One of several processes has not seen all the files.
    if distributed.size() == 1:
        _warn_of_keys_for_other_files(formats, has_archive)


def _finish(
    reading: _Reading, sale_columns: Sequence[str], has_default_features: bool, may_be_empty: bool, in_units: bool
) -> Log:
    """Turn the rows into ordered auctions, and tell the user of all that was left out."""
    table = reading.table
    spec = table.spec
    doubts_about_events = reading.events.tell()
    bad_rows, doubts_about_rows = accounting.account_for_bad_rows(reading.checkers)
    counts = accounting.account_for_other_rows(reading.checkers)

    parts = table.finish(in_units)
    if not parts and not may_be_empty:
        raise InputError(f"{spec.path or 'The frame'} has no usable auctions.")
    schema = accounting.account_for_varying(table.varying, table.schema, spec, has_default_features)
    currency = accounting.currency_of(reading.checkers, spec)
    wins = reading.events.wins
    highest_bids = [bid for checker in reading.checkers for bid in checker.highest_bids]
    return Log(
        parts,
        spec,
        schema,
        skipped=bad_rows + reading.events.bad,
        scratch=table.scratch,
        currency=currency,
        currency_column=reading.checkers[0].prices.found_column,
        day_first=reading.checkers[0].times.day_first,
        varying=tuple(name for name in schema.features if name in table.varying),
        guessed_floors=counts.guessed_floors,
        unknown_floors=counts.unknown_floors,
        sale_columns=tuple(sale_columns),
        without_floors=counts.without_floors,
        has_units=table.has_units,
        highest_bids=sorted(highest_bids, reverse=True)[:NAMED_BIDS],
        doubts=[*doubts_about_events, *doubts_about_rows],
        wins=table_of_wins(wins, spec, currency) if wins else None,
    )


def _warn_of_keys_for_other_files(formats: Collection[str], has_archive: bool) -> None:
    for key, its_formats in _FORMATS_OF_KEY.items():
        if not any(name in formats for name in its_formats):
            warn_unused(f"data.{key}", why=f"it is for {' or '.join(its_formats)} files, and the log has none")
    if not has_archive:
        warn_unused("data.member", why="the log is not in an archive")


def _warn_of_unused_keys(spec: DataSpec, is_frame: bool) -> None:
    if is_frame:
        keys_for_files = [f"data.{key}" for key in (*_FORMATS_OF_KEY, "member", "stream")]
        warn_unused(*keys_for_files, why="the log is not read from a file")
    if spec.time is None:
        warn_unused("data.day_first", "data.date_format", why="there is no data.time")
    elif spec.date_format:
        warn_unused("data.day_first", why="data.date_format gives the order")
    if spec.floor is None:
        warn_unused("data.floors_file", why="data.floor is not set; for Prebid events, set data.floor=floor")
    if spec.bid is None:
        used = ["data.bidder"] if is_field_of_bids(spec.bidder, spec) else []
        warn_unused("data.bidder", "data.auction_id", why="the log has one row an auction", but=used)
