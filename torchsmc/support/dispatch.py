"""Watching the operators that torch runs."""

from torch.utils._python_dispatch import TorchDispatchMode


class LightDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import torch._dynamo, which takes longer than compiling a model does."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False
