"""`reserve-torch predict`."""

from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.data.spec import READING_KEYS
from reserve_torch.export.predictions import write_predictions
from reserve_torch.keys import idle


def run(job: Job) -> None:
    policy, out = job.policy(), job.new_file()
    used = [*READING_KEYS, "quality", *["time"] * policy.encoder.reads_time, *["floor"] * policy.keeps_floors]
    idle("data.", why="predict reads the run's features alone, from every row", but=[f"data.{key}" for key in used])
    if job.config["data"]["time"] is None and not policy.encoder.reads_time:
        idle("data.day_first", "data.date_format", why="this run reads no time")
    rows = write_predictions(policy, job.data_for(policy.spec), out)
    console.say(f"Wrote {rows:,} rows with their reserves to {out}.")
