"""Models with declared structure, and the filters that integrate it out exactly."""
