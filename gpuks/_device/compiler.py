"""From a variant to a cubin with NVRTC, cached on disk.

CuPy's own compile path is not used, as it flushes float32 subnormals to zero.
"""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gpuks._atomic import replacing
from gpuks._compiling import Compilation, compiling
from gpuks._device.variants import Variant, sources
from gpuks._folders import cache_folder, is_writable, shared_folder

_DIGEST_BYTES = hashlib.sha256().digest_size


def _checked(result: tuple[Any, ...]) -> tuple[Any, ...]:
    """cuda-python returns a status before any values."""
    if result[0] != 0:
        raise RuntimeError(f"NVRTC failed with {result[0].name}")
    return result[1:]


def nvrtc_version() -> tuple[int, ...]:
    from cuda.bindings import nvrtc

    return _checked(nvrtc.nvrtcVersion())


def supported_architectures() -> list[int]:
    """As in 75 for sm_75."""
    from cuda.bindings import nvrtc

    return list(*_checked(nvrtc.nvrtcGetSupportedArchs()))


def compile_variant(variant: Variant, architecture: str, *extra_options: str) -> tuple[bytes, str]:
    """The cubin and the compiler's log. No driver or GPU is needed."""
    from cuda.bindings import nvrtc

    headers = {name.encode(): text.encode() for name, text in sources().items() if name.endswith(".cuh")}
    name = f"{variant.file}.cu"
    (program,) = _checked(
        nvrtc.nvrtcCreateProgram(sources()[name].encode(), name.encode(), len(headers), [*headers.values()], [*headers])
    )
    # The bounds make discrete choices, which must round as on the other backends.
    rounding = ["--fmad=false"] if variant.file == "tail_bounds" else []
    try:
        options = [option.encode() for option in (f"-arch={architecture}", *variant.options, *rounding, *extra_options)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(*_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        text = log.rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise RuntimeError(f"NVRTC could not compile {variant} for {architecture} ({status.name}): {text}")
        cubin = bytearray(*_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, cubin))
        return bytes(cubin), text
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@cache
def sources_digest() -> str:
    return hashlib.sha256(repr(sources()).encode()).hexdigest()[:16]


def has_cached_kernels() -> bool:
    """Whether these sources have been compiled before. It needs no CUDA."""
    for folder in (cache_folder(), shared_folder()):
        with suppress(OSError):
            if any(folder.glob(f"sort_columns-{sources_digest()}-*.bin")):
                return True
    return False


def _file_name(variant: Variant, architecture: str) -> str:
    identity = repr((variant.file, variant.options, architecture, nvrtc_version()))
    return f"{variant.file}-{sources_digest()}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.bin"


def stored_cubin(variant: Variant, architecture: str, folder: Path) -> bytes | None:
    """A file starts with the digest of its cubin, so a damaged one counts as none."""
    with suppress(OSError):
        stored = (folder / _file_name(variant, architecture)).read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    return None


def store_cubin(variant: Variant, architecture: str, folder: Path, cubin: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / _file_name(variant, architecture)) as temporary:
        temporary.write_bytes(hashlib.sha256(cubin).digest() + cubin)


def cached_cubin(variant: Variant, architecture: str) -> bytes:
    """The cache is optional."""
    for folder in (cache_folder(), shared_folder()):
        if cubin := stored_cubin(variant, architecture, folder):
            return cubin
    with compiling(Compilation(f"{variant.file} for the GPU", is_writable(cache_folder()))):
        cubin, _ = compile_variant(variant, architecture)
    with suppress(OSError):
        store_cubin(variant, architecture, cache_folder(), cubin)
    return cubin
