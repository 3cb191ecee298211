# The CUDA runtime and compiler come as Python packages, and `--gpus all` brings the driver.
FROM python:3.12-slim-bookworm AS build
# cuda12 serves drivers older than 580.
ARG CUDA_EXTRA=cuda13
COPY pyproject.toml README.md LICENSE docker/install.sh /src/
COPY gpuks /src/gpuks
COPY kernels /src/kernels
# Flags of `gpuks compile` that replace the usual choice of processors and GPUs.
ARG COMPILE=""
# hadolint ignore=SC2086
RUN sh /src/install.sh /src /opt/gpuks "${CUDA_EXTRA}" ${COMPILE}

FROM python:3.12-slim-bookworm
COPY --from=build /opt/gpuks /opt/gpuks
# /cache is open to any --user. A volume there keeps what a run adds: the checks of a GPU, and code for a rarer machine.
RUN useradd --uid 1000 --create-home gpuks \
    && install -d -m 1777 /cache \
    && install -d -o gpuks /data
# A --user has no home. CuPy, which reading AnnData also imports, fails unless it can make its folder.
ENV PATH=/opt/gpuks/bin:$PATH \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    GPUKS_CACHE_DIR=/cache/cuda \
    NUMBA_CACHE_DIR=/cache/numba \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib
USER 1000
WORKDIR /data
ENTRYPOINT ["gpuks"]
CMD ["--help"]
