# shellcheck shell=sh
# Debian and Ubuntu packages, for scripts/setup. Releases name some packages differently, so a name here may
# be a list of alternatives, such as `new-name|old-name`.

fail() { echo "$1" >&2; exit 2; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }
alternatives() { echo "$1" | tr '|' ' '; }

installed() {
    for name in $(alternatives "$1"); do
        ! dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q "ok installed" || return 0
    done
    return 1
}

# Prints the first alternative that is a real package here. On Ubuntu `chromium` is not: it stands for a snap.
offered() {
    for name in $(alternatives "$1"); do
        if LC_ALL=C apt-cache policy "$name" 2>/dev/null | grep -A2 -Fx "$name:" | grep -q 'Candidate: [0-9]'; then
            echo "$name"
            return
        fi
    done
    return 1
}

update_lists() {
    command -v apt-get > /dev/null ||
        fail "This is not Debian or Ubuntu: see docs/install.md for what to install, then run pip install ."
    # One unreachable source fails the update. If we needed that source, the install will say so.
    [ -n "${updated:-}" ] || as_root apt-get update -qq || true
    updated=yes
}

# Takes two lists. Those in the second are left out where the release lacks them, and apt is not run for them again.
install_packages() {
    missing=""
    for package in $1; do installed "$package" || missing="$missing $package"; done
    [ -z "$missing" ] || update_lists
    for package in $2; do
        ! installed "$package" || continue
        # A new container has no package lists, and then nothing seems to be offered.
        [ -n "${updated:-}" ] || apt-cache show debootstrap > /dev/null 2>&1 || update_lists
        name=$(offered "$package") || continue
        update_lists
        missing="$missing $name"
    done
    # shellcheck disable=SC2086
    [ -z "$missing" ] ||
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
}

# Puts packages' files into a folder, without installing the packages.
unpack() (
    mkdir -p "$1"
    cd "$1" || exit
    shift
    apt-get download -qq "$@"
    for file in ./*.deb; do dpkg-deb -x "$file" . && rm "$file" || exit; done
)
