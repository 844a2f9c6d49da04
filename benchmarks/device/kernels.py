"""The tensor functions and the solvers, on inputs that fill the card."""

import time
from functools import partial

import torch

from benchmarks.device.figures import Figure
from benchmarks.speed import dc_inputs
from benchmarks.timing import median_seconds
from reserve_torch import gradients
from reserve_torch.losses import GammaLoss, SmoothedLoss
from reserve_torch.simulation import FirstPriceMarket
from reserve_torch.solvers import best_reserve
from reserve_torch.solvers.dc import LinearProblem

AUCTIONS = 100_000_000
SEGMENTS = 1_000_000
AUCTIONS_AN_ARM = 50
COPIED_NUMBERS = 500_000_000
CALLS = 10
"""Are timed together, so that the wait for the last one hardly counts."""


def seconds_a_call(function):
    def calls():
        for _ in range(CALLS):
            function()

    (seconds,) = median_seconds(calls, rounds=3)
    return seconds / CALLS


def bandwidth(machine):
    """The bytes that a copy on the device reads and writes in a second."""
    source = torch.rand(machine.size(COPIED_NUMBERS), device=machine.device)
    target = torch.empty_like(source)
    return 2 * source.nbytes / seconds_a_call(partial(target.copy_, source))


def against_bandwidth(path, machine, function, run):
    """Time `run(function)` with the function compiled, and as it is. `run` returns all its inputs and outputs."""
    bytes_a_second = bandwidth(machine)
    compiled = torch.compile(function, fullgraph=True)
    start = time.perf_counter()
    tensors = run(compiled)
    compiling = time.perf_counter() - start
    for found, expected in zip(tensors, run(function), strict=True):
        # A few results sit on a kink or a tie, where rounding decides.
        assert torch.isclose(found, expected, rtol=1e-3, atol=1e-3).float().mean() > 0.999

    floor = sum(tensor.nbytes for tensor in tensors) / bytes_a_second
    eager = seconds_a_call(partial(run, function))
    notes = f"{1000 * eager:.3g} ms uncompiled; compiling takes {compiling:.0f} s"
    against = f"its bytes at {bytes_a_second / 1e9:,.0f} GB/s"
    return Figure(path, seconds_a_call(partial(run, compiled)), floor, against, notes, details={"eager": eager})


def random_auctions(machine, dtype):
    torch.manual_seed(0)
    top = torch.randn(machine.size(AUCTIONS), device=machine.device, dtype=dtype).exp()
    return top, top * torch.rand_like(top)


def losses(machine):
    top, second = random_auctions(machine, torch.float32)
    reserve = torch.randn_like(top).exp().requires_grad_()
    weight = torch.rand_like(top)

    def forward_and_backward(loss):
        values = loss(reserve, top, second)
        (gradient,) = torch.autograd.grad(values, reserve, weight)
        return reserve, top, second, weight, values, gradient

    for loss in (SmoothedLoss(), GammaLoss()):
        path = f"{loss.name} loss and its gradient, {len(top):,} auctions"
        yield against_bandwidth(path, machine, loss, forward_and_backward)


def estimators(machine):
    generator = torch.Generator(machine.device).manual_seed(0)
    floor = torch.linspace(0.1, 0.8, machine.size(SEGMENTS), dtype=torch.float64, device=machine.device)
    inputs = []
    for floors in (0.9 * floor, 1.1 * floor):
        inputs += [floors, FirstPriceMarket().bids(floors[:, None].expand(-1, AUCTIONS_AN_ARM), generator)]

    def slope_and_error(estimator, low_floor, low_bids, high_floor, high_bids):
        estimate = estimator(gradients.Arm(low_floor, low_bids), gradients.Arm(high_floor, high_bids))
        return estimate.value, estimate.error

    def bid_truncation(low, high):
        return gradients.bid_truncation(low, high) + gradients.naive_demand(low, high)

    def quantile_truncation(low, high):
        return gradients.quantile_truncation(low, high, q=0.8) + gradients.naive_demand(low, high)

    for estimator in (gradients.naive_gradient, bid_truncation, quantile_truncation):
        path = f"{estimator.__name__} and its error, {len(floor):,} segments"
        function = partial(slope_and_error, estimator)
        yield against_bandwidth(path, machine, function, lambda function: (*inputs, *function(*inputs)))


def constant(machine):
    on_device = random_auctions(machine, torch.float64)
    on_host = [bids.cpu() for bids in on_device]
    found = set()
    ours, with_upload, theirs = median_seconds(
        lambda: found.add(best_reserve(*on_device)),
        lambda: found.add(best_reserve(*(bids.to(machine.device) for bids in on_host))),
        lambda: found.add(best_reserve(*on_host)),
        rounds=1,
    )
    # Neighbouring bids earn the same but for rounding.
    assert max(found) / min(found) < 1 + 1e-5, found
    notes = f"{1000 * with_upload:.0f} ms with the copy from the host"
    yield Figure(f"exact constant, {len(on_host[0]):,} auctions", ours, theirs, "on the CPU", notes)


def dc(machine):
    *auctions, start = dc_inputs(machine.size(100_000))
    objectives = {}

    def solve_on(device):
        problem = LinearProblem(*(tensor.to(device) for tensor in auctions))
        _, objectives[device] = problem.minimise(start.to(device), gamma=1.0, norm=4.0)

    ours, theirs = median_seconds(partial(solve_on, machine.device), partial(solve_on, "cpu"), rounds=3)
    gap = objectives[machine.device][-1] / objectives["cpu"][-1] - 1
    assert abs(gap) < 0.005, gap
    notes = f"with the copy from the host; the objectives differ by {gap:.3%}"
    yield Figure(f"DC, {len(auctions[0]):,} × {len(start)}", ours, theirs, "on the CPU", notes)
