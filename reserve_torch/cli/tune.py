"""`reserve-torch tune`: search for the best settings, and then train with them."""

from typing import Any

from reserve_torch._core.findings import Findings
from reserve_torch._core.keys import was_given
from reserve_torch._core.messages import note
from reserve_torch._core.storage import write_table
from reserve_torch.cli.job import Job, fingerprint, sampled_fingerprint
from reserve_torch.cli.train import fit_and_report, settings_of_job, tracked, with_market
from reserve_torch.data.log import Log
from reserve_torch.errors import InputError
from reserve_torch.fitting.checks import check_settings
from reserve_torch.fitting.run import read_for
from reserve_torch.fitting.search_space import Search
from reserve_torch.fitting.settings import choices_of, essentials
from reserve_torch.fitting.tuning import tune
from reserve_torch.methods.model_choices import AUTO
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy
from reserve_torch.policy.folder import STUDY_FILE
from reserve_torch.training.tracking import Tracker
from reserve_torch.training.trainer import join_processes


def run(job: Job) -> None:
    settings, frame = with_market(job, settings_of_job(job))
    check_settings(settings, is_searched=True)
    if settings.trainer.processes > 1:
        raise InputError("tune runs each trial on one device. Set trainer.devices=1.")
    join_processes(settings.trainer)
    search = _search_of(job, settings)
    with job.folder("trials.csv"):
        if not job.results.holds_our_study():
            job.results.refuse_others_files([STUDY_FILE])
        log = read_for(settings, frame, job.results.scratch)
        tracked(job, lambda tracker: _tune_and_fit(job, log, settings, search, tracker))


def _tune_and_fit(job: Job, log: Log, settings: Settings, search: Search, tracker: Tracker) -> tuple[Findings, Policy]:
    # The number of trials is left out of the study's name, so that a finished study can be given more.
    asked = (essentials(settings), search.model_dump(exclude={"trials"}))
    names = (fingerprint(log, *asked), sampled_fingerprint(log, *asked))
    best, trials = tune(log, settings, search, job.out / STUDY_FILE, names, tracker.values)
    write_table(job.results.staged / "trials.csv", [trials])
    job.config |= choices_of(best)
    note(
        f"These settings were the best of {len(trials)} trials, on validation auctions. "
        "Only they saw the test auctions."
    )
    return fit_and_report(job, log, best, tracker)


def _search_of(job: Job, settings: Settings) -> Search:
    """The search of the config, less the settings that were given on the command line."""

    def space_of(group: str) -> dict[str, Any]:
        space = job.config["search"].get(group) or {}
        return {key: values for key, values in space.items() if not was_given(f"{group}.{key}")}

    # For auto, the config has a space under the name of each model.
    models = space_of("model")
    if settings.model.name != AUTO:
        models = {settings.model.name: models}
    elif settings.model.settings.candidates is not None:
        # A candidate with settings or a class of its own takes part in the first trial, which is auto itself.
        names = [model.name for model in settings.models if isinstance(model.choice, str)]
        models = {name: models.get(name, {}) for name in names}
    if job.config["sampler"] == "cmaes" and settings.model.name == AUTO:
        # CMA-ES moves through one space of numbers, so it cannot also choose among models.
        first = settings.models[0].name
        models = {first: models.get(first, {})}
    spaces = {"model": models, "loss": space_of("loss"), "solver": space_of("solver")}
    return Search.parse(job.pick("trials", "folds", "sampler") | spaces)
