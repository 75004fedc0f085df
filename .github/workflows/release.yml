# docs/internals/releasing.md says what to set up first.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  RGAP_STAND_INS: never
  NO_COLOR: "1"

jobs:
  ci:
    uses: ./.github/workflows/ci.yml

  build:
    name: build on ${{ matrix.arch }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    strategy:
      matrix:
        include:
          - { arch: x86_64, debian_arch: amd64, runner: ubuntu-24.04 }
          - { arch: aarch64, debian_arch: arm64, runner: ubuntu-24.04-arm }
    steps:
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - name: The tag is the version
        run: test "$GITHUB_REF_NAME" = "v$(jq -r .version deno.json)"
      - name: The changelog starts with it
        run: test "$(grep -m 1 '^## ' CHANGELOG.md)" = "## ${GITHUB_REF_NAME#v}"
      - run: scripts/deno task release
      - name: No executable was left out
        run: ls dist/release/{rgap,hapgent,litmus}-"${GITHUB_REF_NAME#v}"-linux-${{ matrix.arch }}
      # Only what this machine could run.
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.arch }}
          path: |
            dist/release/*-linux-${{ matrix.arch }}*
            dist/release/*_${{ matrix.debian_arch }}.deb
            dist/release/release.json
            dist/release/NOTICES.txt

  # The one job that sees the key. It checks out nothing and installs nothing, so only the
  # runner's own tools and GitHub's two artifact actions run beside it.
  sign:
    needs: [ci, build]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    environment: release
    permissions: {}
    steps:
      - uses: actions/download-artifact@v4
        with: { path: release, merge-multiple: true }
      - name: Sign, and verify as a user would
        working-directory: release
        env:
          SIGNING_KEY: ${{ secrets.SIGNING_KEY }}
          SIGNING_PUBLIC_KEY: ${{ vars.SIGNING_PUBLIC_KEY }}
        run: |
          trap 'rm -f "$RUNNER_TEMP/key"' EXIT
          (umask 077 && printenv SIGNING_KEY > "$RUNNER_TEMP/key")
          sha256sum -- * > "$RUNNER_TEMP/SHA256SUMS"
          mv "$RUNNER_TEMP/SHA256SUMS" .
          ssh-keygen -Y sign -n file -f "$RUNNER_TEMP/key" SHA256SUMS
          echo "rgap $SIGNING_PUBLIC_KEY" > "$RUNNER_TEMP/allowed_signers"
          ssh-keygen -Y verify -f "$RUNNER_TEMP/allowed_signers" -I rgap -n file -s SHA256SUMS.sig < SHA256SUMS
          sha256sum --check SHA256SUMS
      - uses: actions/upload-artifact@v4
        with: { name: signed, path: release }

  publish:
    needs: sign
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
      id-token: write
    steps:
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - uses: actions/download-artifact@v4
        with: { name: signed, path: dist/release }
      # JSR cannot be taken back, so it goes first and a run again passes it by.
      - run: scripts/deno task publish
      - name: Publish the files
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          case $GITHUB_REF_NAME in *-*) kind=--prerelease ;; *) kind=--latest ;; esac
          awk '/^## / { n++; next } n == 1' CHANGELOG.md > "$RUNNER_TEMP/notes"
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file "$RUNNER_TEMP/notes" "$kind" dist/release/*
