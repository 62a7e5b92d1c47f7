"""Particle filters, each a short recipe, and the interface that all filters share."""
