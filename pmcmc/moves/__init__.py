"""Self-tuning Metropolis-Hastings moves."""
