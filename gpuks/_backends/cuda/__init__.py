"""The host side of the CUDA backend. The kernels are in kernels/."""
