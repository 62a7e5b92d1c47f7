"""Particle Gibbs."""

from pmcmc.particle_gibbs.sampler import ParticleGibbs

__all__ = ["ParticleGibbs"]
