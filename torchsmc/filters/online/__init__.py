"""Filters whose particles carry the parameters too."""
