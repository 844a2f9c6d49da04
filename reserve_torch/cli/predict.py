"""`reserve-torch predict`: a saved model's reserve for each row of a file."""

from reserve_torch._core.output import new_files
from reserve_torch._core.storage import check_table_name
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.export.predictions import write_predictions


def run(job: Job) -> None:
    """Copy the rows of `data.path` to `out`, with a column of reserves added."""
    policy = job.policy()
    out = job.out
    check_table_name(out)
    with new_files([out], job.overwrite) as (staged,):
        rows = write_predictions(policy, job.requests_for(policy), staged)
    in_currency = f", in {policy.provenance.currency}," if policy.provenance.currency else ""
    console.say(f"Wrote {rows:,} rows with their reserves{in_currency} to {out}.")
