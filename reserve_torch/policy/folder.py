"""A folder of results, such as a run's: which of its files are ours, and replacing those by a new set."""

import re
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from reserve_torch._core.messages import note
from reserve_torch._core.output import Output, checksum, names_in, not_ours, read_receipt
from reserve_torch._core.storage import read_versioned
from reserve_torch.errors import InputError
from reserve_torch.policy.files import holds_run, names_of_policy

METRICS_VERSION = 1
RESULT_FILES = ("metrics.json", "report.html", "config.yaml")
LOG_FILES = ("logs/metrics.csv", "logs/hparams.yaml")
STUDY_FILE = "study.db"
"""It grows in place, so that a search can be resumed, and outlasts the results that are replaced."""

_STUDY_NAME = re.compile(r"v\d+-[0-9a-f]{16}")
_RECEIPT = ".written.json"
_EXPORT_RECEIPTS = ".written.*.json"
_FIRST_LINES = {
    "logs/metrics.csv": rb".*(/validation_|revenue_oracle|/share_of_optimum)",
    "logs/hparams.yaml": rb"\{\}\s*\Z",
    "periods.csv": rb"period,start,end,trained_on,",
    "trials.csv": rb"trial,state,validation_revenue,",
}
_HEAD_BYTES = 2**16
_CHECKPOINTS = "checkpoints-" + 16 * "[0-9a-f]" + "*"


def receipt_of_export(name: str) -> str:
    """The name of the receipt by which an export in a run's folder goes when that run is replaced."""
    return _EXPORT_RECEIPTS.replace("*", name)


class ResultsFolder:
    """Write to `staged` within `claimed`, and then `publish`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.partial = path / ".partial"
        """Holds the checkpoints, which outlast a failure."""
        self._output = Output(path, self.partial / "reserve-torch")
        self.staged = self._output.staged
        self.scratch = self._output.work / "scratch"
        """For files that go when the command ends, however it ends."""

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder for the block. One that is still empty afterwards, and was not there before, is removed."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, and a run is a folder.")
        with self._output.locked():
            shutil.rmtree(self.scratch, ignore_errors=True)
            yield
        with suppress(OSError):
            self.partial.rmdir()

    def holds_results(self) -> bool:
        return holds_run(self.path) or self._has_our_metrics()

    def checkpoints(self) -> list[Path]:
        """The folders that interrupted runs left."""
        return list(self.partial.glob(_CHECKPOINTS))

    def holds_our_study(self) -> bool:
        """Whether the folder has a database of Optuna's with none but our studies in it."""
        database = self.path / STUDY_FILE
        if not database.is_file():
            return False
        with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
            return all(_STUDY_NAME.fullmatch(name) for (name,) in connection.execute("SELECT study_name FROM studies"))
        return False

    def refuse_others_files(self, names: Iterable[str]) -> None:
        """Raise an `InputError` if writing these would replace a file that we cannot show that we wrote."""
        own = self._own_files()
        for name in names:
            if name not in own and (self.path / name).exists():
                raise not_ours(self.path / name)

    def publish(self, replaces_all: bool = True) -> None:
        """Put the staged files in place. With `replaces_all`, the earlier results and their exports go."""
        new = names_in(self.staged)
        self.refuse_others_files(new)
        stale = self._stale_files(new) if replaces_all and self.holds_results() else []
        # A policy's own files show what they are.
        needs_receipt = set(new) != set(names_of_policy(self.staged))
        self._output.publish(stale, _RECEIPT if needs_receipt else None)
        if gone := [name for name in stale if not Path(name).name.startswith((".", "weights-"))]:
            note(f"Removed with the earlier results in {self.path}: {', '.join(gone)}.")
        for folder in self.checkpoints():
            shutil.rmtree(folder, ignore_errors=True)

    def _stale_files(self, new: list[str]) -> list[str]:
        """Our files that the `new` ones outdate. One that the user has changed since is theirs now."""
        own = self._own_files()
        if all(name in own and checksum(self.path / name) == checksum(self.staged / name) for name in new):
            return []
        others = [name for name in own if name not in new]
        return [name for name in others if own[name] in (None, checksum(self.path / name))]

    def _own_files(self) -> dict[str, str | None]:
        """Our files that are there, each with the checksum that it was written with, where that is known."""
        own: dict[str, str | None] = dict.fromkeys(names_of_policy(self.path))
        if not (self.path / _RECEIPT).exists():
            own |= dict.fromkeys(self._files_without_a_receipt())
        for receipt in [*self.path.glob(_RECEIPT), *self.path.glob(_EXPORT_RECEIPTS)]:
            own |= {**read_receipt(receipt), receipt.name: None}
        # A receipt speaks only for what lies beside it, or below.
        inside = [name for name in own if ".." not in Path(name).parts and not Path(name).is_absolute()]
        return {name: own[name] for name in inside if (self.path / name).is_file()}

    def _files_without_a_receipt(self) -> list[str]:
        """What a folder from before there were receipts holds of ours, going by how each file starts."""
        names = list(RESULT_FILES) if self._has_our_metrics() else []
        for name, first_line in _FIRST_LINES.items():
            with suppress(OSError), (self.path / name).open("rb") as file:
                if re.match(first_line, file.read(_HEAD_BYTES)):
                    names.append(name)
        return names

    def _has_our_metrics(self) -> bool:
        try:
            read_versioned(self.path / "metrics.json", "metrics", METRICS_VERSION)
        except (InputError, OSError):
            return False
        return True
