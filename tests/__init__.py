import os

# Otherwise, what "auto" runs would depend on what happens to be compiled. Child processes inherit it.
os.environ.setdefault("GPUKS_ALWAYS_COMPILE", "1")
# Idle threads of OpenMP and OpenBLAS sleep instead of spinning, which would take the cores from the other workers.
# The workers inherit this before they load either.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# The README installs without compiling bytecode, so each new process would otherwise compile all that it imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
