#!/bin/sh
# The image's install steps, apart so that they can be run without Docker.
# Usage: install.sh SOURCE TARGET CUDA_EXTRA [FLAGS OF gpuks compile]
# Without flags, it compiles everything for the common processors and GPUs.
set -eu
source=$1 target=$2 extra=$3
shift 3
if [ $# -eq 0 ]; then
    case $(uname -m) in
        x86_64) set -- --processor x86-64-v3 x86-64-v4 ;;
        *) set -- --processor generic ;;
    esac
fi
# Any user must be able to read what is installed.
umask 022
python3 -m venv "$target"
"$target/bin/pip" install --quiet --no-cache-dir "${source}[anndata,files,plot,$extra]"
"$target/bin/gpuks" compile --shared "$@"
