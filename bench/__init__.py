"""Speed and memory against peers. `python -m bench --help` says how to run it."""

import os

# Otherwise a small first run would not compile what the timed one needs.
os.environ["GPUKS_ALWAYS_COMPILE"] = "1"
