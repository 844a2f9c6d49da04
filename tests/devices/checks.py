"""What is asked of training on the pretend device."""

from collections import defaultdict

_WEIGHT_AVERAGE = "_foreach_lerp_"


def assert_steps_could_be_captured(gpu):
    """No step reads from the device or copies to it, and all of a stage's run the same operators on the same shapes."""
    assert gpu.steps
    assert [line for step in gpu.steps for line in step.transfers] == []

    stages = defaultdict(list)
    for step in gpu.steps:
        stages[step.stage].append(step)
    for steps in stages.values():
        # A stage that replays a graph has shown it. In any other, the first step also makes the optimiser's state.
        if not any(step.is_replayed for step in steps):
            _, second, *later = map(_operations, steps)
            assert later
            assert all(operations == second for operations in later)


def _operations(step):
    """The moving average of the weights is updated ahead of every fourth step, and is no part of one."""
    return [operation for operation in step.operations if operation.name != _WEIGHT_AVERAGE]
