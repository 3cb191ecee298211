"""Speed and memory against peers. `python -m bench --help` says how to run it."""
