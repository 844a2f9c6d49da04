"""The time of everything that a user calls: `python -m benchmarks.interfaces [small] [large] [wide] [labels]`.

Python's functions are timed once the package is imported. Each command is a process of its own, imports included.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.export import to_onnx, to_table

SHAPES = {
    "small": (2_000, 4, 6),
    "large": (500_000, 4, 6),
    "wide": (5_000, 2_000, 6),
    "labels": (20_000, 4, 200),
}
"""Rows, numbers and labels."""
FIELDS = [f"label{number}" for number in range(6)]
LEVELS = (40, 12, 6, 4, 3, 2)
COLUMNS = {"top_bid": "top", "second_bid": "second", "time": "time"}
TABLE_ROWS = 50_000


def draw(rows, numbers, labels):
    """Two numbers and three labels matter."""
    rng = np.random.default_rng(0)
    columns = {f"x{number}": rng.standard_normal(rows).round(4) for number in range(numbers)}
    centre = 0.4 * columns["x0"] + 0.3 * np.abs(columns["x1"])
    for number in range(labels):
        levels = LEVELS[number % len(LEVELS)]
        codes = (levels * rng.random(rows) ** 2).astype(int)
        columns[f"label{number}"] = pl.Series([f"level-{code}" for code in range(levels)]).gather(codes)
        centre = centre + (number < 3) * rng.normal(0, 0.3, levels)[codes]
    top = rng.lognormal(centre, 0.4).round(2) + 0.01
    start = datetime(2026, 3, 1)
    times = pl.datetime_range(start, start + timedelta(seconds=5 * (rows - 1)), "5s", eager=True)
    return pl.DataFrame(columns | {"time": times, "top": top, "second": (top * rng.beta(2, 3, rows)).round(2)})


def python_calls(log, folder):
    fit = partial(rt.fit, log, **COLUMNS)
    policies = []
    yield "fit", lambda: policies.append(fit())
    (policy,) = policies
    yield 'fit(model="constant")', partial(fit, model="constant")
    yield "predict", partial(policy.predict, log)
    yield "curves, 1,000 rows", partial(policy.curves, log[:1000])
    yield "evaluate", partial(rt.evaluate, policy, log)
    yield "backtest, 3 periods", partial(rt.backtest, log, periods=3, **COLUMNS)
    yield "fit(init=)", partial(rt.fit, log, init=policy)
    yield "save, load", lambda: (policy.save(folder / "saved"), rt.load(folder / "saved"))
    yield "to_table, 6 fields", partial(to_table, policy, folder / "rules.csv", log[:TABLE_ROWS], FIELDS)
    yield "to_onnx", partial(to_onnx, policy, folder / "policy.onnx")
    yield "OnlineLearner.partial_fit", partial(rt.OnlineLearner(**COLUMNS).partial_fit, log)


def commands(log, folder):
    def command(*words, status=0):
        program = [sys.executable, "-m", "reserve_torch", *words]
        result = subprocess.run(program, cwd=folder, capture_output=True, text=True)
        assert result.returncode == status, result.stderr

    log.write_csv(folder / "log.csv")
    path = "data.path=log.csv"
    keys = [path, *(f"data.{key}={column}" for key, column in COLUMNS.items())]
    yield "`train`", partial(command, "train", *keys, "out=run")
    yield "`predict`", partial(command, "predict", "run=run", path, "out=reserves.csv")
    yield "`evaluate`", partial(command, "evaluate", "run=run", path, "out=scores")
    yield "`export format=table`", partial(command, "export", "run=run", path, "format=table", "fields=[label0,label1]")
    yield "`tune trials=3`", partial(command, "tune", *keys, "trials=3", "out=tuned")
    yield "a mistyped column", partial(command, "train", path, "data.top_bid=tpo", "out=typo", status=2)
    yield "a mistyped key", partial(command, "train", path, "data.topbid=top", "out=typo", status=2)


def seconds_of(shape):
    log = draw(*shape)
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for calls in (python_calls, commands):
            for name, call in calls(log, Path(folder)):
                start = time.perf_counter()
                call()
                seconds[name] = time.perf_counter() - start
                print(f"{shape}, {name}: {seconds[name]:.1f} s", file=sys.stderr, flush=True)
    return seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    rt.fit(draw(200, 2, 1), **COLUMNS)
    columns = {name: seconds_of(SHAPES[name]) for name in sys.argv[1:] or SHAPES}
    first = next(iter(columns.values()))
    rows = [[call, *(f"{seconds[call]:.1f}" for seconds in columns.values())] for call in first]
    print_table(["seconds", *columns], rows)
