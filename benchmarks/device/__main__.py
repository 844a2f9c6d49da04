"""Check and time everything on a GPU, print one table, and save its figures. It needs no network."""

import argparse
import json
import os
import platform
import sys
import traceback
import warnings
from pathlib import Path

import torch

import reserve_torch as rt
from benchmarks.device import commands, fits, kernels
from benchmarks.device.figures import Figure, Machine
from benchmarks.timing import print_table
from reserve_torch._core.devices import find_device

PARTS = {
    "checks": commands.checks,
    "step": fits.step,
    "predict": fits.predict,
    "losses": kernels.losses,
    "estimators": kernels.estimators,
    "constant": kernels.constant,
    "dc": kernels.dc,
    "small": fits.small,
    "command": fits.command,
    "fit-1M": fits.fit_1m,
    "fit-10M": fits.fit_10m,
}


def main(words=None):
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"], help="cpu is for a rehearsal")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size, for a small card")
    parser.add_argument("--logs", type=Path, help="a folder of the real logs, to check on those too")
    parser.add_argument("--out", type=Path, default=Path("outputs/device.json"), help="where the figures go")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    try:
        find_device(arguments.device)
    except rt.InputError as error:
        parser.error(str(error))

    machine = Machine(arguments.device, arguments.scale, arguments.logs)
    about = describe(machine)
    figures = []
    for name in arguments.parts or PARTS:
        for figure in run_part(name, machine):
            print(*figure.cells(), sep="; ", file=sys.stderr, flush=True)
            figures.append(figure)
            # Saved as they come, so that a run which is cut short has lost nothing.
            save(arguments.out, about, figures)

    print("\n" + ", ".join(f"{name}: {value}" for name, value in about.items()) + "\n")
    print_table(["path", "ours", "baseline", "ratio", "notes"], [figure.cells() for figure in figures])
    print(f"Saved to {arguments.out}.")
    if any(figure.has_failed for figure in figures):
        sys.exit(1)


def run_part(name, machine):
    """The part's figures. One that fails, say for want of memory or of LightGBM, does not stop the others."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield from PARTS[name](machine)
    except Exception as error:
        traceback.print_exc()
        yield Figure(name, notes=f"FAILED: {error!r}"[:200], has_failed=True)


def describe(machine):
    return {
        "device": torch.cuda.get_device_name() if machine.device == "cuda" else "CPU",
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
        "Python": platform.python_version(),
        "scale": machine.scale,
    }


def save(path, about, figures):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(about | {"figures": [vars(figure) for figure in figures]}, indent=1) + "\n")


if __name__ == "__main__":
    main()
