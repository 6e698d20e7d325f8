name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # The tests take their servers from Debian, and mount a small disk in a namespace of their own.
    # They keep their databases in /dev/shm if it is large enough and may hold programs.
    container:
      image: rust:1.95-bookworm
      options: --init --cap-add SYS_ADMIN --security-opt apparmor=unconfined --tmpfs /dev/shm:exec,size=6g
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests build the last release from its commit.
          fetch-depth: 0
      - run: git config --global --add safe.directory "$PWD"
      - run: .ci/run
