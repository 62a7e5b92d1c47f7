"""The likelihood as a function of the parameters: its maximum, its surface and its place in a Pyro model."""
