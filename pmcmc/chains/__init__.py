"""Chains as plain data: how they run, and how they are stored and recognised."""
