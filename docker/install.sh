#!/bin/sh
# The install steps of the Docker and Apptainer images, for root on Debian 13.
#   install.sh system    Debian's packages and the user "cem"
#   install.sh project   the project that holds this script, and its libraries, in /opt/venv
set -eu

system() {
    # DOLFINx compiles forms at run time; Mesa's EGL renders without a screen or a GPU.
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3.13-dev python3.13-venv \
        libexpat1 libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri
    rm -rf /var/lib/apt/lists/*
    useradd --uid 1000 --create-home cem
    install -d -o cem -g cem /results
}

project() {
    cd "$(dirname "$0")/.."
    python3.13 -m venv /opt/venv
    /opt/venv/bin/pip install --no-cache-dir --constraint docker/requirements.lock '.[binary]'
    rm -rf build ./*.egg-info
    chmod -R a+rX .
}

case ${1:-} in
    system | project) "$1" ;;
    *) echo "usage: $0 system|project" >&2 && exit 2 ;;
esac
