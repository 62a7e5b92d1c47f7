"""The first stage: a recipe's torch code becomes a graph of scalars."""
