name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

env:
  # The real packages from JSR, or an error.
  RGAP_STAND_INS: never
  NO_COLOR: "1"

jobs:
  test:
    name: ${{ matrix.suite }} on ${{ matrix.machine.arch }}
    runs-on: ${{ matrix.machine.runner }}
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        suite: [portable, compiled]
        machine:
          - { arch: x86_64, runner: ubuntu-24.04 }
          - { arch: aarch64, runner: ubuntu-24.04-arm }
    # The tests take their peers from Debian, and make namespaces and mounts.
    container:
      image: node:22-bookworm
      options: --init --privileged --sysctl net.ipv6.conf.all.disable_ipv6=0
    steps:
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - run: git config --global --add safe.directory '*'
      - if: matrix.suite == 'portable'
        run: bash .ci/run
      - if: matrix.suite == 'compiled'
        run: |
          scripts/deno task compile
          # Out of the checkout, for the tests that run as nobody.
          cp -a dist/compiled/${{ matrix.machine.arch }} /opt/compiled
          RGAP_BIN_DIR=/opt/compiled scripts/deno task test tests/e2e

  haproxy:
    name: HAProxy ${{ matrix.version }}
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        # 3.2.0 itself, since it is the release that too many commands at once can crash.
        version: ["2.6", "2.8", "3.0", "3.2.0", "3.4"]
    container:
      image: haproxy:${{ matrix.version }}
      options: --init --user root --sysctl net.ipv6.conf.all.disable_ipv6=0
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git npm
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - run: git config --global --add safe.directory '*'
      - run: haproxy -v | grep -F "version ${{ matrix.version }}"
      - run: scripts/deno task test tests/haproxy tests/e2e/*haproxy* tests/e2e/closed_loop_test.ts

  delivery:
    name: systemd, Ansible and images
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: node:22-bookworm
      # The volume puts /tmp on a file system that an overlay can write to.
      options: --init --privileged --cgroupns=private --volume /tmp
    steps:
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - run: git config --global --add safe.directory '*'
      - run: scripts/deno task test:delivery
