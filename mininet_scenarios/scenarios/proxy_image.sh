#!/bin/sh
# Build the image localhost/backstop-proxy from this machine's own programs, so that nothing is downloaded.
# Usage: proxy_image.sh [podman|docker]
set -eu
engine=${1:-$(command -v podman || echo docker)}
PATH=$PATH:/usr/sbin:/sbin
here=$(dirname "$0") root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
mkdir "$root/bin"
for name in sh ip nft haproxy; do
    program=$(command -v $name) || { echo "$name is not installed" >&2; exit 1; }
    cp "$program" "$root/bin"
    ldd "$program" | grep -o '/[^ ]*' | xargs cp --parents --target-directory "$root"
done
cp "$here/proxy.sh" "$here/proxy.cfg" "$root"
cp --parents /etc/protocols "$root"
tar -C "$root" -c . | "$engine" import --change 'CMD ["sh", "/proxy.sh", "/proxy.cfg"]' - localhost/backstop-proxy
