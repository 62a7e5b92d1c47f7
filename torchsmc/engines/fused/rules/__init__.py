"""What each ATen operator computes, in scalar nodes. An operator without a rule is decomposed by torch."""

from torchsmc.engines.fused.rules import draws, indexing, linalg, pointwise, reductions
from torchsmc.engines.fused.rules.base import RULES, Call, as_array, each, kind_of

IGNORED = frozenset({"_unsafe_view", "_linalg_check_errors", "_assert_tensor_metadata", "_assert_async"})
SHAPE_ONLY = frozenset(
    {"empty_like", "zeros_like", "ones_like", "full_like"}
    | {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
)

__all__ = [
    "IGNORED",
    "RULES",
    "SHAPE_ONLY",
    "Call",
    "as_array",
    "draws",
    "each",
    "indexing",
    "kind_of",
    "linalg",
    "pointwise",
    "reductions",
]
