"""The papers' experiments: `python -m reproduce --help`.

Each module here lists its experiments as `EXPERIMENTS = {name: function}`, and a function takes a `Context`.
"""
