import numpy as np
import torch

from torchsmc.support import ascent

AXES = torch.eye(2, dtype=torch.float64)


def test_luck_is_not_taken_for_higher_ground():
    generator = torch.Generator().manual_seed(0)

    def values(positions):
        return torch.randn(len(positions), generator=generator, dtype=torch.float64) - (positions**2).sum(1) / 2

    def found(position):
        return ascent.higher_ground(values, position, AXES, ascent.NOISY, 0.05, random=True) is not None

    assert sum(found(0 * AXES[0]) for _ in range(100)) <= 3
    assert all(found(3 * AXES[0]) for _ in range(20))


def test_natural_lengths_follow_the_units():
    units = torch.tensor([1e-6, 1e7, np.inf], dtype=torch.float64)
    found = ascent.natural_lengths(lambda steps: -((steps / units) ** 2).sum(1) / 2, torch.ones_like(units))
    assert ((found / units)[:2].log10().abs() <= 0.5).all()
    assert found[2] == 1
