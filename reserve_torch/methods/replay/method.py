"""The method for every auction whose logged bids can be replayed under another reserve."""

from reserve_torch._core.keys import warn_unused
from reserve_torch._core.messages import note
from reserve_torch.data.log import Log
from reserve_torch.errors import InputError
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.base import Method, policy_of
from reserve_torch.methods.leaderboard import Leaderboard
from reserve_torch.methods.model_choices import AUTO, AutoSettings
from reserve_torch.methods.problem import Candidate, FitProblem, SelectionResult
from reserve_torch.methods.replay.auto import NO_RESERVE, against_logged_floors, choose_automatically
from reserve_torch.methods.replay.continuing import go_on
from reserve_torch.methods.replay.dc import DCSettings, fit_dc
from reserve_torch.methods.replay.direct import GradientSettings
from reserve_torch.methods.replay.exact import bidder_reserves
from reserve_torch.methods.replay.hidden_bids import HiddenBids, estimated_revenue, reveal_hidden_bids, with_imputer
from reserve_torch.methods.replay.recipes import fit_model, is_trained_by_gradient, takes_a_loss
from reserve_torch.methods.settings import Settings
from reserve_torch.methods.unused_keys import warn_of_no_training, warn_of_own_steps
from reserve_torch.models.constant import Constant
from reserve_torch.policy import Policy

_FEWEST_AUCTIONS_TO_SWEEP_ON_A_GPU = 5_000_000
_BIDDER_RIVALS = {"lazy-optimal": "lazy", "monopoly": "monopoly"}
"""For the report on personal reserves: each rival's label, and the rule that sets its reserves."""


class Replay(Method):
    """Fits the model that was asked for, or several to choose among, and scores each by replaying the bids."""

    name = "replay"
    solvers = {"gradient": GradientSettings, "dc": DCSettings}  # noqa: RUF012
    goes_on_from_weights = True

    def check(self, settings: Settings) -> None:
        if settings.solver.name == "dc":
            _check_dc(settings)
            return
        models = settings.models
        if not (settings.falls_back_on_linear or any(map(takes_a_loss, models))):
            why = f"model={settings.model.name} fits no linear, mlp, kernel or custom model, which alone take one"
            warn_unused("loss", "solver", why=why)
        elif settings.new_loss().is_baseline:
            why = f"loss={settings.loss.name} is a plain regression"
            warn_unused("solver.warm_start", "solver.line_search", why=why)
        if not any(map(is_trained_by_gradient, models)):
            warn_of_no_training(settings)

    def follows_price_level(self, settings: Settings) -> bool:
        return settings.model.name != Constant.name

    def fewest_auctions_for_a_gpu(self, settings: Settings) -> float:
        if settings.solver.name == "dc" or any(map(is_trained_by_gradient, settings.models)):
            return super().fewest_auctions_for_a_gpu(settings)
        return _FEWEST_AUCTIONS_TO_SWEEP_ON_A_GPU

    def tunable(self, settings: Settings) -> set[str]:
        if settings.solver.name == "dc":
            # DC takes none of a model's training settings, and only a kernel has others.
            return {"solver", "model"} if settings.model.name == "kernel" else {"solver"}
        if settings.model.name == AUTO:
            return {"solver", "candidates"}
        return {"solver", "model", "loss"} if takes_a_loss(settings.model) else {"solver", "model"}

    def prepare_for_trials(self, problem: FitProblem) -> FitProblem:
        return with_imputer(problem)

    def fit(self, problem: FitProblem) -> SelectionResult:
        settings = problem.settings
        completed, hidden = reveal_hidden_bids(problem)
        board = Leaderboard(completed)
        if settings.solver.name == "dc":
            chosen = board.enter(fit_dc(completed))
        elif problem.earlier is not None:
            chosen = _go_on(board, problem.earlier, hidden, logged=problem.validation)
        elif settings.model.name == AUTO:
            chosen = choose_automatically(board, hidden, logged=problem.validation)
        else:
            chosen = board.enter(fit_model(completed, settings.model, hidden))
        return board.result(chosen)

    def conclude(self, result: SelectionResult, known: Log, test: Log) -> tuple[Policy, Assessment]:
        policy, assessment = super().conclude(result, known, test)
        problem = result.problem
        # Filling in the hidden bids takes the floors out of the problem's auctions.
        has_completed_bids = problem.validation.floor is None
        if assessment.metrics.get("below_logged_floor") and has_completed_bids:
            assessment.metrics["revenue_estimate"] = estimated_revenue(problem, assessment.replay)
        if "demand" in result.rivals and policy.model.price_curves is None:
            assessment.curves = policy_of(result, result.rivals["demand"].model)
        if problem.mechanism.personal:
            learnt_from = EncodedLog(known, problem.train.encode) if len(test) else problem.train
            for label, rule in _BIDDER_RIVALS.items():
                reserves = bidder_reserves(problem, learnt_from.prices, rule, Constant.Settings().min_auctions)
                assessment.rivals[label] = policy_of(result, reserves)
        return policy, assessment


def _go_on(board: Leaderboard, earlier: Policy, hidden: HiddenBids | None, logged: Batch) -> Candidate:
    """Keep the earlier run's choice. Where that was to change nothing, a constant must again earn its place."""
    if earlier.metrics.get("model") == NO_RESERVE:
        note("The earlier run set no reserve, so only a constant is tried. A fit without init tries every model.")
        return choose_automatically(board, hidden, logged, tries_models=False)
    chosen = board.enter(go_on(board.problem, earlier.model, hidden))
    if not earlier.keeps_floors:
        return chosen
    board.enter(Candidate(NO_RESERVE, Constant(board.problem.layout)))
    model = board.problem.settings.model
    settings = model.settings if model.name == AUTO else AutoSettings()
    return against_logged_floors(board, chosen, logged, settings.evidence / 2)


def _check_dc(settings: Settings) -> None:
    if settings.model.name not in (AUTO, "linear", "kernel"):
        raise InputError(f"solver=dc fits model=linear or model=kernel, not model={settings.model.name}.")
    if settings.mechanism.is_randomised:
        raise InputError("solver=dc needs auction.response in a first-price auction.")
    warn_of_own_steps(settings)
    warn_of_no_training(settings, uses_accelerator=True)
