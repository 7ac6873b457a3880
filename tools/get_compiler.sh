#!/bin/sh
# Installs what the build needs through the system's package manager, or says what to run.
set -eu
python=${1:-python3}

have() { command -v "$1" > /dev/null 2>&1; }
python_is_complete() {
    "$python" -c 'import ensurepip, os, sysconfig, sys
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2> /dev/null
}

if have "$python" && ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "mixprobit needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2
    exit 1
fi
if have gfortran && have cc && python_is_complete; then
    exit 0
fi

extra() { python_is_complete || echo "$@"; }
if have apt-get; then
    install="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gfortran gcc libc6-dev $(extra python3-dev python3-venv)"
elif have dnf; then
    install="dnf install -y gcc gcc-gfortran $(extra python3-devel)"
elif have pacman; then
    install="pacman -S --noconfirm --needed gcc gcc-fortran"
elif have apk; then
    install="apk add gfortran gcc musl-dev $(extra python3-dev)"
elif have brew; then
    install="brew install gcc"
else
    echo "mixprobit needs gfortran, a C compiler and Python's headers. Install them, and run this again." >&2
    exit 1
fi

if [ "$(id -u)" = 0 ] || [ "${install%% *}" = brew ]; then
    as_root=
elif have sudo && { sudo -n true 2> /dev/null || [ -t 0 ]; }; then
    as_root=sudo
else
    echo "The build needs gfortran, and this account may not install it. As root, run: $install" >&2
    exit 1
fi
echo "Installing the compiler: $install"
$as_root sh -c "$install" > /dev/null || { echo "That failed. As root, run: $install" >&2; exit 1; }
