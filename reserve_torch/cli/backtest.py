"""`reserve-torch backtest`."""

from dataclasses import replace

from reserve_torch._core import distributed
from reserve_torch._core.findings import Findings
from reserve_torch._core.storage import write_table
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.cli.train import settings_of_job, tracked, with_market
from reserve_torch.fitting.run import read_for
from reserve_torch.report import periods, wording
from reserve_torch.training.tracking import Tracker
from reserve_torch.training.trainer import join_processes
from reserve_torch.workflows.backtest import BacktestSettings, check_backtest, run_backtest


def run(job: Job) -> None:
    count = BacktestSettings.parse(job.pick("periods")).periods
    settings, frame = with_market(job, settings_of_job(job))
    check_backtest(settings)
    job.refuse_to_replace_a_run()
    join_processes(settings.trainer)

    def work(tracker: Tracker) -> tuple[Findings, None]:
        log = read_for(settings, frame, job.results.scratch)
        result = run_backtest(log, settings, count)
        if distributed.is_leader():
            write_table(job.results.staged / "periods.csv", [result.table])
        console.show_table(periods.by_period(result.table, result.metrics))
        return replace(result.findings(), about=wording.about(log)), None

    with job.folder("periods.csv"):
        tracked(job, work)
