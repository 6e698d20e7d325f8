# A tag such as v0.1.0 publishes the programs, the image and the chart.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  version:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag, the crates and the chart agree, and that the release is recorded
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/rowmq/Chart.yaml
          grep -Fx "appVersion: \"$version\"" charts/rowmq/Chart.yaml
          test -d "tests/fixtures/releases/$version"
          test -f "tests/checks/public-api/$version.txt"

  programs:
    needs: version
    strategy:
      matrix:
        include:
          - { runner: ubuntu-22.04, platform: linux-amd64 }
          - { runner: ubuntu-22.04-arm, platform: linux-arm64 }
          - { runner: macos-latest, platform: macos-arm64 }
          - { runner: windows-latest, platform: windows-amd64, suffix: .exe }
    runs-on: ${{ matrix.runner }}
    env:
      PLATFORM: ${{ matrix.platform }}
      SUFFIX: ${{ matrix.suffix }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal
      - run: cargo +1.95 build --profile dist --locked --package rowmq
      - name: Publish and consume one message
        run: |
          mkdir out
          cp "target/dist/rowmq$SUFFIX" "out/rowmq-$PLATFORM$SUFFIX"
          rowmq="out/rowmq-$PLATFORM$SUFFIX"
          "$rowmq" serve --manifests examples/quickstart &
          trap 'kill $!' EXIT
          "$rowmq" publish orders hello --retry-for 60s
          test "$("$rowmq" consume billing --count 1)" = hello
      - uses: actions/upload-artifact@v4
        with:
          name: programs-${{ matrix.platform }}
          path: out

  image:
    needs: version
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, architecture: amd64 }
          - { runner: ubuntu-24.04-arm, architecture: arm64 }
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}-$ARCHITECTURE
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker build --tag "$image" .
          docker run --rm "$image" rowmq-operator --version
          docker push "$image"

  publish:
    needs: [programs, image]
    runs-on: ubuntu-latest
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - uses: actions/download-artifact@v4
        with:
          path: out
          merge-multiple: true
      - name: Join the images under one tag
        run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Package the chart for that image
        run: |
          sed -i "s|^  repository: rowmq$|  repository: ghcr.io/${GITHUB_REPOSITORY,,}|" charts/rowmq/values.yaml
          grep -F ghcr.io charts/rowmq/values.yaml
          helm package charts/rowmq --destination out
          helm push out/rowmq-*.tgz "oci://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/charts"
      - name: Create the release
        run: |
          cp LICENSE out
          (cd out && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" out/* SHA256SUMS --verify-tag --generate-notes
