"""Filters that integrate the state out, wholly or in part."""
