"""Bayes factors and model averages."""
