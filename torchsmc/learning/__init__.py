"""Learning parameters: by optimisation, and online."""
