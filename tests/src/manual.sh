# shellcheck shell=bash
# The start of every script that manual.rs makes from a page. These functions take the place of the
# programs that the page calls. They keep the programs on loopback, and make failures visible.

set -euo pipefail
shopt -s inherit_errexit

stop_servers() {
  local pid
  for pid in $(jobs -pr); do
    kill -KILL "$pid" || true
    wait "$pid" 2>/dev/null || true
  done
}

finish() {
  local status=$?
  stop_servers
  if ((status != 0)); then
    tail -v -n 15 server-*.log 2>/dev/null || true
  fi
  exit "$status"
}
trap finish EXIT

# Runs a program in the background, and sets `server_log` to the file with its output.
start_server() {
  server_log=$(mktemp server-XXXX.log)
  "$(type -P "$1")" "${@:2}" </dev/null >"$server_log" 2>&1 &
}

# `rowmq serve` returns when the broker is listening, where a reader would open a second terminal.
rowmq() {
  if [[ $1 != serve ]]; then
    command rowmq "$@"
    return
  fi
  # The variable would override the `listen` of a configuration file among the arguments.
  if grep -qs '^listen:' -- "$@"; then
    start_server rowmq "$@"
  else
    ROWMQ_LISTEN=${ROWMQ_URL#http://} start_server rowmq "$@"
  fi
  until grep -q listening "$server_log"; do
    kill -0 $! 2>/dev/null || return 1
    sleep 0.05
  done
}

rowmq-operator() {
  if [[ $1 == run ]]; then
    start_server rowmq-operator "$@"
  else
    command rowmq-operator "$@"
  fi
}

# `cargo run` starts the program that the tests have already built.
cargo() {
  local program=rowmq
  if [[ $1 != run ]]; then
    echo "a page may use only cargo run" >&2
    return 1
  fi
  while [[ $1 != -- ]]; do
    [[ $1 != --bin ]] || program=$2
    shift
  done
  "$program" "${@:2}"
}

# An HTTP error status is a failure, and every reply ends its line.
curl() {
  if [[ $* != *localhost:* && $* != *127.0.0.1:* ]]; then
    echo "a page may call only loopback: curl $*" >&2
    return 1
  fi
  command curl --silent --show-error --fail-with-body --write-out '\n' "$@"
}

# The default of 30 s for `kubectl wait` is too short on a machine that runs other tests.
kubectl() {
  if [[ " $* " == *" wait "* ]]; then
    command kubectl "$@" --timeout=80s
  else
    command kubectl "$@"
  fi
}
