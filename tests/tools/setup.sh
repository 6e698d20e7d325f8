# shellcheck shell=bash
# The set-up that the scripts share. Its last two functions must run in the repository's root.

export ROWMQ_CACHE="${ROWMQ_CACHE:-$HOME/.cache/rowmq}"
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$ROWMQ_CACHE/target}"
export PATH="$PATH:/usr/sbin:${CARGO_HOME:-$HOME/.cargo}/bin"
mkdir -p "$ROWMQ_CACHE"

fail() {
  echo "error: $*" >&2
  exit 1
}

# Takes the name of a program, or of one of two things that come without a program.
has() {
  case $1 in
    venv) python3 -c 'import ensurepip' 2>/dev/null ;;
    cjk-font) [[ -n $(fc-list :lang=zh 2>/dev/null) ]] ;;
    *) command -v "$1" >/dev/null || compgen -G "/usr/lib/postgresql/*/bin/$1" >/dev/null ;;
  esac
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

# Takes a folder, and the conda-forge packages to install into it.
conda_create() {
  micromamba create --yes --quiet --always-copy --prefix "$1" \
    --override-channels --channel conda-forge "${@:2}"
}

# What the quick tier needs.
install_basic_packages() {
  has cargo || fail "cargo is missing; install Rust from https://rustup.rs"
  require cc=build-essential curl=curl openssl=openssl python3=python3
}

install_packages() {
  install_basic_packages
  require git=git go=golang-go jq=jq sqlite3=sqlite3 \
    aiosmtpd=python3-aiosmtpd initdb=postgresql pg_dump=postgresql-client pgbouncer=pgbouncer \
    mariadbd=mariadb-server mariadb-dump=mariadb-client \
    venv=python3-venv node=nodejs npm=npm javac=default-jdk-headless mvn=maven \
    chromium=chromium chromedriver=chromium-driver fc-list=fontconfig cjk-font=fonts-wqy-microhei
}

# Go 1.21 and later fetch the release that the current folder's go.mod asks for. Debian 12's Go has
# to be told to.
use_recent_go() {
  [[ $(cd / && go env GOVERSION) =~ ^go1\.(1[0-9]|20)(\.|$) ]] || return 0
  local wanted module root
  wanted=$(awk '$1 == "go" { print $2 }' go.mod)
  module=$(cd / && echo "golang.org/toolchain@v0.0.1-go$wanted.$(go env GOOS)-$(go env GOARCH)")
  root=$(cd / && go mod download "$module" && go env GOMODCACHE)/$module
  chmod -R a+x "$root/bin" "$root/pkg/tool"
  PATH="$root/bin:$PATH"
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
  echo "Waiting for Kubernetes, Helm, the SDKs and the other tools; see $ROWMQ_CACHE/tools.log"
  local status=0
  wait "$tools_job" || status=$?
  trap - EXIT
  if ((status != 0)); then
    tail -n 40 "$ROWMQ_CACHE/tools.log" >&2
    fail "building the tools failed"
  fi
}
