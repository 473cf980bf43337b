# shellcheck shell=bash
# Sourced by the scripts that need outside programs. Installs those that are missing.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
PATH=$PATH:/usr/sbin

# need_programs PROGRAM:DEBIAN_PACKAGE...
need_programs() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" -eq 0 ] || as_root=(sudo)
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

# Puts a Python with requirements.txt first on PATH. SLOTMESH_VENV says where it is kept.
need_python() {
    local venv=${SLOTMESH_VENV:-$root/target/venv} wanted=$root/tests/interop/requirements.txt
    if ! cmp -s "$wanted" "$venv/requirements.txt"; then
        python3 -c 'import ensurepip' 2>/dev/null || need_programs ensurepip:python3-venv
        [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
        "$venv/bin/pip" install -q -r "$wanted" >&2
        cp "$wanted" "$venv/requirements.txt"
    fi
    PATH=$venv/bin:$PATH
}

# Installs the servers that Debian lacks from conda-forge, each in a folder named as in servers.py.
# SLOTMESH_STOCK_SERVERS says where they are kept.
need_stock_servers() {
    local pair prefix
    export SLOTMESH_STOCK_SERVERS=${SLOTMESH_STOCK_SERVERS:-$root/target/stock-servers}
    for pair in redis-7.2.4:redis-server=7.2.4 redis-7.2:redis-server=7.2.11 \
        redis-8.8:redis-server=8.8.0 valkey:valkey-server=9.1.0; do
        prefix=$SLOTMESH_STOCK_SERVERS/${pair%%:*}
        [ "$(cat "$prefix/installed" 2>/dev/null)" != "${pair#*:}" ] || continue
        if ! command -v micromamba >/dev/null; then
            echo "Put micromamba on PATH: it is needed to install ${pair#*:}" >&2
            return 1
        fi
        micromamba create -q -y -p "$prefix" --override-channels -c conda-forge "${pair#*:}" >&2
        echo "${pair#*:}" >"$prefix/installed"
    done
}

# need_node_modules FOLDER installs what that folder's package-lock.json lists.
need_node_modules() {
    local wanted=$root/$1/package-lock.json installed=$root/$1/node_modules/.installed-lock.json
    if ! cmp -s "$wanted" "$installed"; then
        npm --prefix "$root/$1" ci --no-audit --no-fund >&2
        cp "$wanted" "$installed"
    fi
}

# Builds the release binary, unless SLOTMESH_BIN names one.
need_slotmesh() {
    if [ -z "${SLOTMESH_BIN:-}" ]; then
        (cd "$root" && cargo build --release --locked)
        SLOTMESH_BIN=${CARGO_TARGET_DIR:-$root/target}/release/slotmesh
    fi
    SLOTMESH_BIN=$(realpath "$SLOTMESH_BIN")
    export SLOTMESH_BIN
}
