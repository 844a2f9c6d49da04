"""What is asked of training on the pretend device."""

import itertools
from collections import defaultdict


def assert_steps_could_be_captured(gpu):
    """No step reads from the device or copies to it, and a stage's operators and shapes change at most once."""
    assert gpu.steps
    assert [line for step in gpu.steps for line in step.transfers] == []

    stages = defaultdict(list)
    for step in gpu.steps:
        stages[step.stage].append(step)
    for steps in stages.values():
        # A stage that replays a graph has shown it. In any other, the first step also makes the optimiser's state.
        if not any(step.is_replayed for step in steps):
            assert len(steps) > 2
            changes = sum(one.operations != other.operations for one, other in itertools.pairwise(steps[1:]))
            assert changes <= 1, "only the end of a warm start may change the step"
