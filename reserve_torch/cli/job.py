"""One run of a command: its resolved config, and the folder or file that it writes."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml

from reserve_torch import __version__
from reserve_torch._core import distributed
from reserve_torch._core.findings import Findings
from reserve_torch._core.keys import warn_unused, was_given
from reserve_torch._core.messages import note
from reserve_torch._core.plugins import TARGET
from reserve_torch._core.storage import write_bytes, write_json
from reserve_torch.data.log import Log
from reserve_torch.data.spec import READING_KEYS, DataSpec
from reserve_torch.errors import InputError
from reserve_torch.policy import Policy, holds_run, load
from reserve_torch.policy.folder import LOG_FILES, RESULT_FILES, ResultsFolder
from reserve_torch.report.page import as_stored, render

# These name folders that may be on disk already. With other values, an interrupted run would not resume.
_FINGERPRINT_DIGITS = 16
_SAMPLED_CELLS = 1_000_000
_FEWEST_SAMPLED_ROWS = 1000
_CELLS_BESIDE_FEATURES = 5


@dataclass
class Job:
    """What a command's `run` function is given."""

    config: dict[str, Any]
    """The resolved config, as plain dicts and lists."""
    overrides: list[str]
    """The `key=value` arguments that it was composed with."""
    is_sweep: bool = False
    """Whether this is one job of a `-m` grid."""

    @property
    def out(self) -> Path:
        """The folder or the file to write."""
        if self.config["out"] in (None, ""):
            raise InputError("out is required.")
        return Path(str(self.config["out"])).expanduser()

    @property
    def overwrite(self) -> bool:
        """Whether earlier results at `out` may be replaced."""
        if not isinstance(self.config["overwrite"], bool):
            raise InputError(f"overwrite={self.config['overwrite']} must be true or false.")
        return self.config["overwrite"]

    @property
    def results(self) -> ResultsFolder:
        """`out`, for a job that writes a folder."""
        return ResultsFolder(self.out)

    @property
    def yaml(self) -> str:
        """The config as YAML that can be run again."""
        text = yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True)
        # A ${ in a user's text must not become an interpolation.
        return text.replace("${", "\\${")

    def pick(self, *keys: str) -> dict[str, Any]:
        """Those of these top-level keys that the config has, with their values."""
        return {key: self.config[key] for key in keys if key in self.config}

    def refuse_to_replace_a_run(self) -> None:
        """For a job that writes metrics and a report, but no policy."""
        if holds_run(self.out):
            raise InputError(
                f"{self.out} holds a run, whose own metrics and report would be lost. Choose another out=."
            )

    def policy(self, key: str = "run") -> Policy:
        """Load the policy in the folder that `key` names. A user's own class must be named in `model._target_`."""
        if self.config[key] is None:
            raise InputError(f"{key} is required: give the folder that `train` wrote, as {key}=DIR.")
        warn_unused("model.", why="the run remembers its model's settings", but=[f"model.{TARGET}"])
        model = self.config.get("model")
        if isinstance(model, dict):
            model = model.get(TARGET)
        folder = Path(str(self.config[key])).expanduser()
        return load(folder, model=model, **self.pick("device"))

    def data_for(self, spec: DataSpec) -> DataSpec:
        """`spec`, updated with the `data.*` keys that were given on the command line or by a preset."""
        given = self.given_data_keys()
        is_of_a_trained_run = "run" in self.config and spec.features is not None
        if is_of_a_trained_run and given.get("seller_value") and spec.seller_value is None:
            note("This run was trained without a seller value, so its reserves are only kept from going under it.")
        return spec.updated(given)

    def requests_for(self, policy: Policy) -> DataSpec:
        """How to read a file of requests, which has features and no bids.

        It also changes `policy.spec`, so that the policy finds the seller value, time and quality in this file.
        """
        used = [f"data.{key}" for key in _data_keys_for_requests(policy)]
        warn_unused("data.", why="only the run's features are read, from every row", but=used)
        if self.config["data"]["time"] is None and not policy.encoder.reads_time:
            warn_unused("data.day_first", "data.date_format", why="this run reads no time")

        spec = self.data_for(policy.spec)
        policy.spec = policy.spec.replace(
            seller_value=spec.seller_value,
            time=spec.time or policy.spec.time,
            # A policy that was trained without a quality does not take one on.
            quality=policy.spec.quality and spec.quality,
        )
        return spec

    @contextmanager
    def folder(self, *names: str) -> Iterator[None]:
        """Claim the folder `out` for a block that ends in `publish`, and that stages these further files."""
        # The default name holds the time, on which the processes may differ.
        self.config["out"] = distributed.agree(self.config["out"])
        with ExitStack() as claim:
            with distributed.together():
                if distributed.is_leader():
                    claim.enter_context(self.results.claimed())
                    self._refuse_to_lose_files(names)
            yield
            # Wait for the other processes, which may still be reading the shards.
            distributed.gather([])

    def publish(self, findings: Findings, policy: Policy | None = None, replaces_all: bool = True) -> None:
        """Put the metrics, the report, the config, any policy and all else that is staged in `out`, together."""
        findings.about["Run"] = str(self.config.get("run") or self.out)
        findings.about["Made"] = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, by reserve-torch {__version__}"
        staged = self.results.staged
        write_json(staged / "metrics.json", as_stored(findings.metrics, findings.notes))
        write_bytes(staged / "report.html", render(findings, self.yaml))
        write_bytes(staged / "config.yaml", self.yaml.encode())
        if policy is not None:
            policy.write(staged)
        self.results.publish(replaces_all)

    def given_data_keys(self) -> dict[str, Any]:
        """The `data.*` keys that were typed, or that differ from their defaults because a preset set them."""
        defaults = DataSpec().model_dump(mode="json")
        given = {}
        for key, value in self.config["data"].items():
            is_default = key in defaults and value == defaults[key]
            if not is_default or was_given(f"data.{key}"):
                given[key] = value
        return given

    def _refuse_to_lose_files(self, names: Sequence[str]) -> None:
        if self.results.holds_results() and not self.overwrite:
            raise InputError(f"{self.out} already holds results. Choose another out=, or set overwrite=true.")
        logs = LOG_FILES if self.config.get("logger", {}).get("name") == "csv" else ()
        self.results.refuse_others_files([*RESULT_FILES, *logs, *names])


def _data_keys_for_requests(policy: Policy) -> list[str]:
    """The `data.*` keys that have an effect when this policy sets reserves for a file."""
    keys = [*READING_KEYS, "seller_value", "currency", "rates"]
    if policy.spec.quality is not None:
        keys.append("quality")
    if policy.encoder.reads_time:
        keys.append("time")
    if policy.keeps_floors:
        keys.append("floor")
    return keys


def fingerprint(log: Log, *settings: dict[str, Any]) -> str:
    """A short hash of settings and of every cell of a log, which tells whether checkpoints or a study are theirs."""
    return _short_hash([len(log), log.digest(), settings])


def sampled_fingerprint(log: Log, *settings: dict[str, Any]) -> str:
    """The same, of only a sample of the rows. The first release named its studies by it, and they must still open."""
    cells_per_row = len(log.schema.features) + _CELLS_BESIDE_FEATURES
    sampled_rows = max(_FEWEST_SAMPLED_ROWS, _SAMPLED_CELLS // cells_per_row)
    sample = log.sample(sampled_rows).write_ndjson()
    return _short_hash([len(log), sample, settings])


def _short_hash(content: Any) -> str:
    text = json.dumps(content, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_FINGERPRINT_DIGITS]
