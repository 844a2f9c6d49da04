"""What the terminal shows. Progress and notes go to stderr and results to stdout; users' text is never markup."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from reserve_torch._core import messages
from reserve_torch._core.findings import Findings, Table
from reserve_torch.errors import ReserveWarning

_VERDICT_STYLES = {"gain": "bold green", "unclear": "bold yellow", "unproven": "bold yellow", "loss": "bold red"}
_HIDE_CONTROL_CHARACTERS = dict.fromkeys([*range(10), *range(11, 32), *range(127, 160)], "?")
"""A table for `str.translate`, so that text from a log cannot steer the terminal. It spares the newline."""
_WIDTH_WHEN_PIPED = 200

_is_quiet = ContextVar("is_quiet", default=False)


def say(text: str, style: str | None = None, console: Console | None = None) -> None:
    """Print text in one of Rich's styles, by default to stdout. Lines are wrapped only on a terminal."""
    console = console or _new_console()
    console.print(text.translate(_HIDE_CONTROL_CHARACTERS), style=style, soft_wrap=not console.is_terminal)


def say_verbatim(line: str) -> None:
    """Print a line that is meant to be copied, so without wrapping it."""
    _new_console().print(line.translate(_HIDE_CONTROL_CHARACTERS), soft_wrap=True)


def show_table(table: Table) -> None:
    """Print a table, with names on the left of its first column and figures on the right of the others."""
    shown = RichTable(box=box.SIMPLE_HEAD)
    for number, title in enumerate(table.header):
        shown.add_column(Text(title), justify="left" if number == 0 else "right", overflow="fold")
    for row in table.rows:
        cells = [Text(cell.translate(_HIDE_CONTROL_CHARACTERS)) for cell in row]
        shown.add_row(*cells)
    _new_console().print(shown)


def show_findings(findings: Findings, folder: Path) -> None:
    """Print a run's summary and verdict, and where it was saved."""
    verdict = findings.verdict
    show_table(findings.summary)
    say(f"Verdict: {verdict.kind}", _VERDICT_STYLES[verdict.kind])
    say(verdict.headline, "bold")
    say(verdict.detail)
    for reason in verdict.reasons:
        say(f"- {reason}")
    say(findings.assumption, "dim")
    say(f"Saved to {folder}. Open {folder / 'report.html'} for the report.")


@contextmanager
def session(is_distributed: bool = False) -> Iterator[None]:
    """Show notes, warnings and progress while the block runs, and collect the notes for the report.

    Of the processes of a distributed run, only the first prints. A run of one process prints whatever its rank.
    """
    # The environment knows the rank even before the processes have joined.
    rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_PROCID") or 0
    token = _is_quiet.set(is_distributed and int(rank) > 0)
    console = _new_console(stderr=True)
    try:
        with _showing_notes(console), _showing_progress(console), _showing_warnings(console), messages.collect_notes():
            yield
    finally:
        _is_quiet.reset(token)


class _NoteHandler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "dim", self.console)


@contextmanager
def _showing_notes(console: Console) -> Iterator[None]:
    handler = _NoteHandler(console)
    messages.log.addHandler(handler)
    messages.log.setLevel(logging.INFO)
    # A handler of the root logger would print each note a second time.
    messages.log.propagate = False
    try:
        yield
    finally:
        messages.log.removeHandler(handler)
        messages.log.setLevel(logging.NOTSET)
        messages.log.propagate = True


@contextmanager
def _showing_progress(console: Console) -> Iterator[None]:
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
    )
    token = messages.display.set(bars)
    try:
        with bars:
            yield
    finally:
        messages.display.reset(token)


@contextmanager
def _showing_warnings(console: Console) -> Iterator[None]:
    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        say(f"warning: {message}", "yellow", console)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ReserveWarning)
        warnings.showwarning = show_warning
        yield


def _new_console(stderr: bool = False) -> Console:
    """A console that prints text as it is."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, quiet=_is_quiet.get())
    if not console.is_terminal:
        console.width = _WIDTH_WHEN_PIPED
    return console
