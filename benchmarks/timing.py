"""Timing two ways of doing the same thing, side by side."""

import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path


def best_seconds(*functions: Callable[[], object], rounds: int = 3) -> list[float]:
    """The least time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    times = [[] for _ in functions]
    for _ in range(rounds):
        for own, function in zip(times, functions, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def print_table(header: list[str], rows: list[list[object]]) -> None:
    """In Markdown, ready for docs/figures.md."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)


def save(name: str, figures: dict) -> None:
    Path("outputs").mkdir(exist_ok=True)
    Path("outputs", name).write_text(json.dumps(figures, indent=1) + "\n")
