"""Sending a run's config, curves, metrics, pictures and model to a Lightning logger."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from reserve_torch._core import distributed
from reserve_torch._core.findings import Epoch, Findings, Picture
from reserve_torch._core.options import Options
from reserve_torch.errors import InputError
from reserve_torch.policy import POLICY_FILE

_ARTIFACT_FILES = (POLICY_FILE, "weights-*.safetensors", "metrics.json", "report.html")
"""The files of a run's folder that are uploaded to W&B."""
_CSV_FLUSH_STEPS = 10


class LoggerSettings(Options):
    """The `logger.*` keys. All but `name` are for Weights & Biases."""

    name: Literal["csv", "wandb", "none"] = "csv"
    project: str = "reserve-torch"
    entity: str | None = None
    run_name: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    offline: bool = False


class Tracker:
    """Logs what a run reports, one step after another. With no logger it does nothing."""

    def __init__(self, logger: Logger | None) -> None:
        self.logger = logger
        self._step = 0

    def epoch(self, epoch: Epoch) -> None:
        """Log an epoch's loss and score, under the name of its stage."""
        stage = epoch.stage.replace(",", "").replace(" ", "_")
        self.values(
            {
                f"{stage}/epoch": epoch.number,
                f"{stage}/loss": epoch.loss,
                f"{stage}/validation_{epoch.metric}": epoch.score,
            }
        )

    def values(self, values: Mapping[str, Any]) -> None:
        """Log the numbers among `values` as one step. An interval becomes `NAME_low` and `NAME_high`."""
        if self.logger is None:
            return
        numbers = {name: value for name, value in values.items() if isinstance(value, int | float)}
        for name, value in values.items():
            if _is_interval(value):
                numbers[f"{name}_low"] = value[0]
                numbers[f"{name}_high"] = value[1]
        self.logger.log_metrics(numbers, self._step)
        self._step += 1

    def result(self, findings: Findings) -> None:
        """Log the final metrics, and write out all that has been logged."""
        self.values(findings.metrics)
        if self.logger is not None:
            self.logger.save()

    def upload(self, findings: Findings, folder: Path) -> None:
        """Give W&B the report's pictures, and the run that was saved in `folder`."""
        if isinstance(self.logger, WandbLogger):
            _upload_pictures(self.logger, findings)
            _upload_saved_run(self.logger, folder)


@contextmanager
def tracking(settings: LoggerSettings, folder: Path, staged: Path, config: Mapping[str, Any]) -> Iterator[Tracker]:
    """Open the logger for the block, and close it however the block ends. Only the leading process logs.

    Args:
        settings: Which logger to use.
        folder: The run's folder, in which W&B keeps its files.
        staged: Where the results wait to be published, and logs/metrics.csv among them.
        config: The run's config, which W&B records.
    """
    if settings.name == "none" or not distributed.is_leader():
        yield Tracker(None)
        return

    if settings.name == "csv":
        yield Tracker(CSVLogger(staged, name="logs", version="", flush_logs_every_n_steps=_CSV_FLUSH_STEPS))
        return

    logger = _wandb_logger(settings, folder, config)
    has_succeeded = False
    try:
        yield Tracker(logger)
        has_succeeded = True
    finally:
        logger.experiment.finish(exit_code=0 if has_succeeded else 1)


def _is_interval(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(isinstance(end, float) for end in value)


def _upload_pictures(logger: WandbLogger, findings: Findings) -> None:
    import wandb
    from PIL import Image

    for section in findings.sections:
        images = []
        for item in section.items:
            if isinstance(item, Picture):
                pixels = Image.open(io.BytesIO(item.png))
                images.append(wandb.Image(pixels, caption=item.description))
        if images:
            logger.experiment.log({f"plots/{section.title}": images})


def _upload_saved_run(logger: WandbLogger, folder: Path) -> None:
    import wandb

    run = logger.experiment
    artifact = wandb.Artifact(f"policy-{run.id}", type="model")
    for pattern in _ARTIFACT_FILES:
        for file in folder.glob(pattern):
            artifact.add_file(str(file))
    run.log_artifact(artifact)


def _wandb_logger(settings: LoggerSettings, folder: Path, config: Mapping[str, Any]) -> WandbLogger:
    """Start a W&B run now, so that a missing login is reported before any training."""
    import wandb

    folder.mkdir(parents=True, exist_ok=True)
    try:
        run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            name=settings.run_name,
            group=settings.group,
            tags=settings.tags,
            dir=folder,
            config=dict(config),
            mode="offline" if settings.offline else None,
            reinit="finish_previous",
        )
    except wandb.errors.Error as error:
        raise InputError(f"W&B did not start: {error} Run `wandb login`, or set logger.offline=true.") from None
    return WandbLogger(experiment=run)
