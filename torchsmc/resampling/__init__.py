"""Resampling schemes in torch. The fused engine emits the same schemes as loops."""
