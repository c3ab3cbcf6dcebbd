#!/bin/sh
# Put Quarto in .venv/bin, unless it is on the path already. Nothing here needs sudo.
# $CONDA is micromamba, mamba or conda, if there is one.
command -v quarto >/dev/null && exit 0

home="$PWD/.venv-quarto"
if [ -n "$CONDA" ] && "$CONDA" create --yes --quiet --prefix "$home" --override-channels -c conda-forge quarto=1.9; then
    # That build finds its parts through the variables that activation sets.
    cat >.venv/bin/quarto <<END
#!/usr/bin/env bash
export CONDA_PREFIX="$home"
for script in "\$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "\$script"; done
exec "\$CONDA_PREFIX/bin/quarto" "\$@"
END
    chmod +x .venv/bin/quarto
elif ! .venv/bin/python -m pip install --quiet "quarto-cli==1.9.*" >/dev/null 2>&1; then
    echo "Install Quarto from https://quarto.org/docs/get-started/, or install micromamba, and run this again." >&2
    exit 1
fi
