"""From a model and a call's arguments to a flat batch of runs, and what is found out about the model on the way."""
