"""`reserve-torch evaluate`: score a saved run on another log."""

from reserve_torch._core.messages import collect_notes
from reserve_torch._core.options import Options
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.workflows.evaluate import assess_log, findings_for


class Vouching(Options):
    unseen: bool = False
    """The user's word that the run did not learn from this log, for a run too old to know."""


def run(job: Job) -> None:
    policy = job.policy()
    policy.spec = job.data_for(policy.spec)
    unseen = Vouching.parse(job.pick("unseen")).unseen
    job.refuse_to_replace_a_run()
    with job.folder(), collect_notes() as notes:
        log, assessment = assess_log(policy, frame=None, unseen=unseen, scratch=job.results.scratch)
        findings = findings_for(log, assessment, notes)
        job.publish(findings)
    console.show_findings(findings, job.out)
