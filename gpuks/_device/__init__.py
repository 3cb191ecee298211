"""A GPU as inputs and the CUDA backend both need it: the driver, streams, compiled kernels and arrays."""
