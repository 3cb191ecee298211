import os

# Otherwise, what "auto" runs would depend on what happens to be compiled. Child processes inherit it.
os.environ.setdefault("GPUKS_ALWAYS_COMPILE", "1")
