"""The twisted filter, whose particles move towards the observations still to come."""
