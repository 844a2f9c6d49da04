"""The closing table of a `-m` grid. Jobs may run in other processes, so each leaves a record in a hidden file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from reserve_torch._core.findings import Table
from reserve_torch._core.money import amount
from reserve_torch._core.output import not_ours
from reserve_torch._core.storage import write_json
from reserve_torch.cli import console
from reserve_torch.report import wording

if TYPE_CHECKING:
    from reserve_torch.cli.job import Job

_RECORD_SUFFIX = ".job.json"
"""The record of job 3 is the file .3.job.json in the grid's folder."""


class _JobResult(NamedTuple):
    number: int
    overrides: list[str]
    error: str | None
    metrics: dict[str, Any]
    """Empty if the job failed, or if its command writes no metrics."""


def refuse_others_settings(folder: Path) -> None:
    """Refuse a grid's folder that holds a multirun.yaml of the user's, which Hydra would write over."""
    settings = folder / "multirun.yaml"
    if settings.is_file() and not settings.read_bytes().startswith(b"hydra:"):
        raise not_ours(settings)


@contextmanager
def recorded(job: "Job") -> Iterator[None]:
    """In a grid, record how the block's job ended. A failure is printed and not raised, so that the others go on."""
    if not job.is_sweep:
        yield
        return

    # `out` is the job's numbered folder, or a file in it.
    folder = job.out if job.out.name.isdigit() else job.out.parent
    console.say(f"Job {folder.name}: {' '.join(job.overrides)}", "bold")
    error = None
    try:
        yield
    except Exception as failure:
        error = str(failure)
        console.say(f"Job {folder.name} failed: {error}", "red")
    finally:
        record = folder.parent / f".{folder.name}{_RECORD_SUFFIX}"
        write_json(record, {"overrides": job.overrides, "error": error})


def print_ranking(folder: Path) -> list[str]:
    """Print the jobs of a finished grid, best first. Returns the messages of those that failed."""
    results = _collect_results(folder)
    if any("revenue" in result.metrics for result in results):
        _show_ranking(folder, results)
    return [result.error for result in results if result.error]


def _collect_results(folder: Path) -> list[_JobResult]:
    """Read and then delete the jobs' records. The results are in the order of the jobs."""
    results = []
    for file in folder.glob(f".*{_RECORD_SUFFIX}"):
        number = int(file.name.split(".")[1])
        record = json.loads(file.read_bytes())
        metrics_file = folder / str(number) / "metrics.json"
        metrics = {}
        if metrics_file.exists() and not record["error"]:
            metrics = json.loads(metrics_file.read_bytes())
        results.append(_JobResult(number, record["overrides"], record["error"], metrics))
        file.unlink()
    return sorted(results, key=lambda result: result.number)


def _show_ranking(folder: Path, results: list[_JobResult]) -> None:
    """Rank by validation revenue where there is any, since test figures must not make choices."""
    has_validation = any("validation_revenue" in result.metrics for result in results)
    ranked_by = "validation_revenue" if has_validation else "revenue"
    ranked = sorted(results, key=lambda result: -result.metrics.get(ranked_by, -1))

    titles = ["Revenue", "Lift", "Over constant"]
    if has_validation:
        titles.insert(0, "Validation revenue")

    shared_overrides = set.intersection(*(set(result.overrides) for result in results))
    rows = []
    for result in ranked:
        own_overrides = [override for override in result.overrides if override not in shared_overrides]
        label = f"{result.number}: {' '.join(own_overrides)}"
        if "revenue" in result.metrics:
            rows.append([label, *_figures(result.metrics, has_validation)])
        else:
            blanks = [""] * (len(titles) - 1)
            rows.append([label, "failed", *blanks])

    console.say(f"Jobs in {folder}, best first by {ranked_by.replace('_', ' ')}:", "bold")
    console.show_table(Table(["Job", *titles], rows))


def _figures(metrics: dict[str, Any], has_validation: bool) -> list[str]:
    figures = [
        amount(metrics.get("revenue")),
        wording.change(metrics.get("lift")),
        wording.change(metrics.get("lift_over_constant")),
    ]
    if has_validation:
        figures.insert(0, amount(metrics.get("validation_revenue")))
    return figures
