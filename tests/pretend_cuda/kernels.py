"""The pretend device under autograd, where each operator of the forward and backward passes comes by."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pretend_cuda import rules
from tests.pretend_cuda.memory import is_on_device, place, tensors_in

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class Kernels(TorchDispatchMode):
    """Checks each operator, runs it on the CPU, and puts its results on the side of its arguments."""

    def __init__(self, tally):
        super().__init__()
        self.tally = tally
        self.makes_on_device = False
        """Where an operator without tensor arguments puts its result. `Calls` knows, and sets this."""
        self._is_paused = False

    @classmethod
    def _should_skip_dynamo(cls):
        # Nothing is compiled here, and the guard against it would be paid for at every operator.
        return False

    @contextmanager
    def paused(self):
        """Neither check nor count the operators of the block."""
        was_paused = self._is_paused
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = was_paused

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        keywords = keywords or {}
        with torch._C.DisableTorchFunction():
            if self._is_paused:
                return operator(*arguments, **keywords)
            if torch.is_inference_mode_enabled() and operator.has_kernel_for_dispatch_key(_COMPOSITE):
                # Autograd is what breaks such an operator into its parts, and inference mode goes round it.
                with self:
                    return operator._op_dk(_COMPOSITE, *arguments, **keywords)
            if operator.is_view:
                return operator(*arguments, **keywords)
            return self._run(operator, arguments, keywords)

    def _run(self, operator, arguments, keywords):
        inputs = tensors_in(*arguments, *keywords.values())
        on_host = [tensor for tensor in inputs if not is_on_device(tensor)]
        runs_on_device = len(on_host) < len(inputs) if inputs else self.makes_on_device
        if not runs_on_device:
            return operator(*arguments, **keywords)

        name = operator.overloadpacket.__name__
        if name == "copy_" and on_host:
            self._count_copy(target=arguments[0], source=arguments[1])
            return self._launch(operator, arguments, keywords)

        rules.check(operator, name, arguments, on_host)
        if any(tensor.ndim for tensor in on_host):
            self.tally.add_upload()
        if rules.syncs(operator, name, arguments, keywords):
            self.tally.add_sync()
        if rules.rounds_to_tf32(name, inputs):
            arguments = (*arguments[:-2], *map(rules.as_tf32, arguments[-2:]))
        result = self._launch(operator, arguments, keywords)
        outputs = [place(tensor, on_device=True) for tensor in tensors_in(result)]
        self.tally.add_operation(name, [*inputs, *outputs])
        return result

    def _launch(self, operator, arguments, keywords):
        if self.tally.capture is None:
            return operator(*arguments, **keywords)
        return self.tally.capture.run_and_record(operator, arguments, keywords)

    def _count_copy(self, target, source):
        if not is_on_device(target):
            self.tally.add_sync()
        elif source.ndim > 0:
            self.tally.add_upload()
        else:
            # One number travels as an argument of the kernel.
            self.tally.add_operation("fill_", [target])
