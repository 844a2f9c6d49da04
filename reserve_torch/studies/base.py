"""What every paper's table has in common."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import polars as pl

from reserve_torch._core.findings import Doubt, Findings, Section, Table, Verdict
from reserve_torch._core.options import Choice, Options
from reserve_torch.evaluation.verdict import decide
from reserve_torch.fitting.run import context_for, read_for, train
from reserve_torch.fitting.settings import with_choices
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy

_SIMULATED = Doubt("A paper's table compares methods on simulated data, and shows no gain for any seller.")


class Study(Options):
    """A paper's table. Its fields are the `study.*` keys."""

    trains_models: ClassVar[bool] = True

    def run(self, base: Settings) -> Findings:
        """Make the table. `base` gives the seed, and the loss and the trainer for any model."""
        raise NotImplementedError


def fitted(frame: pl.DataFrame, settings: Settings, model: Choice) -> Policy:
    """The policy that `fit` makes of a simulated log, with this `model` in place of the run's own."""
    settings = with_choices(settings, model=model, solver="gradient")
    log = read_for(settings, frame)
    return train(log, settings, context_for(log, settings)).policy


class Claim(NamedTuple):
    """Something that a paper reports, beside what this run found."""

    paper: str
    here: str
    holds: bool


def section_of_claims(claims: Sequence[Claim], unmatched: str) -> Section:
    """The section that says what of the paper is out of reach, and which of its findings hold here."""
    rows = [[claim.paper, claim.here, "yes" if claim.holds else "no"] for claim in claims]
    table = Table(["The paper finds", "Here", "Matched"], rows)
    return Section("What could and could not be matched", unmatched, [table] if rows else [])


def findings_of_table(
    metrics: dict[str, Any], headline: str, detail: str, table: Table, assumption: str, sections: Sequence[Section] = ()
) -> Findings:
    """A table as a report, whose verdict claims nothing."""
    decision = decide(None, None, [_SIMULATED])
    verdict = Verdict(decision["verdict"], headline, detail)
    return Findings(metrics | decision, verdict, table, assumption, list(sections))
