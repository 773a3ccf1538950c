# Sourced by the scripts that install system packages.

# apt_install PACKAGE...: installs those that are missing, as root or through sudo.
apt_install() {
    local package missing=() root=()
    if ! command -v apt-get >/dev/null; then
        echo "This system has no apt-get. Install the like of: $*. See docs/install.md." >&2
        exit 1
    fi
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *" installed" ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "Ask an administrator to run: apt-get install ${missing[*]}" >&2
            exit 1
        fi
        root=(sudo)
    fi
    echo "install: system packages ${missing[*]}" >&2
    "${root[@]}" apt-get update -qq
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
