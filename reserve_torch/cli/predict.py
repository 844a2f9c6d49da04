"""`reserve-torch predict`."""

from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.export.predictions import write_predictions


def run(job: Job) -> None:
    policy, out = job.policy(), job.new_file()
    rows = write_predictions(policy, job.requests_for(policy), out)
    console.say(f"Wrote {rows:,} rows with their reserves to {out}.")
