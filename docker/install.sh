#!/bin/sh
# The image's install steps, apart so that they can be run without Docker.
# Usage: install.sh SOURCE TARGET CUDA_EXTRA
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --quiet --no-cache-dir "$1[anndata,files,plot,$3]"
"$2/bin/gpuks" --version
