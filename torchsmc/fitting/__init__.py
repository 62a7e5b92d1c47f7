"""The likelihood as a function of the parameters: its maximum, profiles and surface, and its place in Pyro."""
