# shellcheck shell=bash
# The set-up that tests/run and .ci/run share. Source it from the repository's root.

export ROWMQ_CACHE="${ROWMQ_CACHE:-$HOME/.cache/rowmq}"
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$ROWMQ_CACHE/target}"
export PATH="$PATH:/usr/sbin:${CARGO_HOME:-$HOME/.cargo}/bin"
mkdir -p "$ROWMQ_CACHE"

fail() {
  echo "error: $*" >&2
  exit 1
}

has() {
  command -v "$1" >/dev/null || compgen -G "/usr/lib/postgresql/*/bin/$1" >/dev/null
}

# Takes PROGRAM=PACKAGE pairs, and installs Debian's package for each program that is missing.
require() {
  local pair missing=() as_root=(env DEBIAN_FRONTEND=noninteractive)
  for pair in "$@"; do
    has "${pair%=*}" || missing+=("${pair#*=}")
  done
  ((${#missing[@]})) || return 0
  has apt-get || fail "install the equivalents of these Debian packages: ${missing[*]}"
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  echo "Installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -qq --no-install-recommends "${missing[@]}"
}

install_packages() {
  has cargo || fail "cargo is missing; install Rust from https://rustup.rs"
  require cc=build-essential faketime=faketime go=golang-go openssl=openssl \
    aiosmtpd=python3-aiosmtpd initdb=postgresql pg_dump=postgresql-client \
    mariadbd=mariadb-server mariadb-dump=mariadb-client
}

# The Kubernetes programs take minutes to build, so cargo works meanwhile.
start_building_tools() {
  # In a process group of its own, the build can be stopped together with its compilers.
  set -m
  tests/tools/build </dev/null >"$ROWMQ_CACHE/tools.log" 2>&1 &
  tools_job=$!
  set +m
  trap 'kill -- "-$tools_job" 2>/dev/null || true' EXIT
}

wait_for_tools() {
  echo "Waiting for etcd, Kubernetes and Helm; see $ROWMQ_CACHE/tools.log"
  local status=0
  wait "$tools_job" || status=$?
  trap - EXIT
  if ((status != 0)); then
    tail -n 40 "$ROWMQ_CACHE/tools.log" >&2
    fail "building the Kubernetes programs failed"
  fi
}
