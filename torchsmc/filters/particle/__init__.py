"""Filters whose particles are the model's states."""

from torchsmc.filters.particle.base import ParticleFilter

__all__ = ["ParticleFilter"]
