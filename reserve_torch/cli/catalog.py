"""The commands, and their help. A key is explained once, beside its default in configs/."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parent.parent
# The wheel ships the folder inside the package; a checkout has it at the top.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class Command(NamedTuple):
    summary: str
    example: str
    groups: tuple[str, ...] = ()
    file: str | None = None
    """The name of what it writes in a job's folder of a sweep, if that is one file."""


_TRAINING = ("data", "auction", "model", "loss", "solver", "trainer", "logger", "market")
COMMANDS = {
    "train": Command(
        "Fit reserves, and score them on held-out auctions",
        "data.path=log.csv data.top_bid=b1 data.second_bid=b2 'data.features=[slot,device]' out=run",
        (*_TRAINING, "ascent", "experiment"),
    ),
    "evaluate": Command("Score a saved model on another log", "run=run data.path=next_week.csv out=check", ("data",)),
    "predict": Command(
        "Add a reserve to each row of a file",
        "run=run data.path=rows.csv out=reserves.csv",
        ("data",),
        "reserves.csv",
    ),
    "curves": Command(
        "Give fill and revenue against the reserve for each row of a file",
        "run=run data.path=rows.csv 'reserves=[0.5,1,2]' out=curves.csv",
        ("data",),
        "curves.csv",
    ),
    "tune": Command(
        "Search the settings of train with Optuna",
        "trials=30 model=mlp data.path=log.csv data.top_bid=b1 out=tuned",
        _TRAINING,
    ),
    "export": Command(
        "Write a file for serving: ONNX, Prebid floors, Ad Manager rules or a table",
        "run=run format=prebid 'fields={adUnitCode:slot,size:size}' data.path=log.csv out=floors.json",
        ("data",),
        "export",
    ),
    "simulate": Command(
        "Draw a log from a simulated market",
        "market=ads market.auctions=100000 out=log.csv",
        ("market",),
        "log.csv",
    ),
    "experiment": Command(
        "Learn from a day of live first-price traffic, and write the next floors",
        "data=prebid data.path=events.jsonl out=live",
        ("data",),
    ),
    "plan": Command(
        "Find how long to sample before setting a GSP reserve",
        "rounds=5000000 bidders=5 slots=2 c=1 out=plan.json",
        (),
        "plan.json",
    ),
}


def overview() -> str:
    commands = "\n".join(f"  {name:<11} {command.summary}" for name, command in COMMANDS.items())
    return (
        "Learn reserve prices for auctions from bid logs.\n\n"
        f"Usage: reserve-torch COMMAND key=value ...\n\n{commands}\n\n"
        "`reserve-torch COMMAND --help` explains a command's keys. Add -m to run a grid: -m model=linear,mlp."
    )


def command_help(name: str, arguments: Sequence[str]) -> str:
    """The command's own keys, then those of each config group's chosen or default option."""
    command, chosen = (
        COMMANDS[name],
        dict(argument.split("=", 1) for argument in arguments if "=" in argument),
    )
    sources = [CONFIGS / f"{name}.yaml", *[CONFIGS / "fitting.yaml"] * ("model" in command.groups)]
    defaults = dict(re.findall(r"- (\w+): (\S+)", "".join(path.read_text("utf-8") for path in sources)))
    parts = [
        f"{command.summary}.\n\n  reserve-torch {name} {command.example}",
        "\n".join(map(_keys, sources)),
    ]
    for group in command.groups:
        options = sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))
        option = chosen.get(group, defaults.get(group, ""))
        option = chosen.get("auction", "second_price") if option == "${auction}" else option
        keys = _keys(CONFIGS / group / f"{option}.yaml", f"{group}.") if option in options else ""
        parts.append(f"{group}={'|'.join(options)}" + (f"  (showing {option})\n{keys}" if keys else ""))
    if command.groups:
        parts.append(
            "Name an option to see its keys, as in `model=mlp --help`. `--cfg job` prints the resolved config."
        )
    return "\n\n".join(part.rstrip() for part in parts)


def _keys(path: Path, prefix: str = "") -> str:
    text = path.read_text("utf-8")
    lines = [f"  {line[2:]}" for line in text.splitlines() if line.startswith("# ") and "@package" not in line]
    for key, value, comment in re.findall(r"^(\w+): *(.*?) +# (.*)$", text, re.MULTILINE):
        lines.append(f"  {f'{prefix}{key}={value}':<34} {comment}")
    # An option that builds on another of its group has that one's keys too.
    inherited = re.match(r"(?:#.*\n)*defaults: \[(\w+), _self_\]", text) if prefix else None
    return "\n".join([*lines, *([_keys(path.with_stem(inherited[1]), prefix)] if inherited else [])])
