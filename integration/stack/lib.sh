# shellcheck shell=bash
# Shared by the stack's scripts: the download cache and the life of a server process.
set -euo pipefail
shopt -s inherit_errexit

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
cache=$(realpath -m "${ROWCAST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rowcast}")

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@" && exit 1; }

# Prints the calling script's opening comment.
usage() {
    sed -n '2,/^$/s/^# \?//p' "$0" >&2
    exit 2
}

as_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }

digest() { sha256sum | cut -c1-12; }

# once DIR COMMAND...: has COMMAND fill DIR, unless an earlier run finished doing so.
once() {
    local dir=$1
    shift
    [[ -f $dir/ready ]] && return
    mkdir -p "${dir%/*}"
    (
        flock 8
        [[ -f $dir/ready ]] && exit
        rm -rf "$dir"
        mkdir "$dir"
        "$@" </dev/null >&2
        touch "$dir/ready"
    ) 8>"$dir.lock"
}

# maven_build NAME [-Dproperty=value...]: builds maven/NAME in the cache, once per content and properties, and prints
# its target directory.
maven_build() {
    local dir
    dir=$cache/$1-$({
        find "$here/maven/$1" -type f -print0 | LC_ALL=C sort -z | xargs -0 cat
        printf %s "${@:2}"
    } | digest)
    once "$dir" maven_package "$1" "$dir" "${@:2}"
    echo "$dir/target"
}

maven_package() { # NAME DIR [-Dproperty=value...]
    say "fetching $1 with Maven into $2"
    cp -R "$here/maven/$1/." "$2"
    maven "$2" package "${@:3}"
}

maven() { # DIR ARGS...
    # The lock: Maven's local repository is not safe for two builds at once.
    # skipDefault: turns off the third-party repositories that Apicurio's parent POM names.
    flock "$cache/maven.lock" env -C "$1" mvn -B -ntp -DskipDefault "${@:2}" >"$1/build.log" 2>&1 ||
        { tail -n 30 "$1/build.log" && die "Maven failed; see $1/build.log"; }
}

# python_build NAME PACKAGE...: installs the packages into an environment of their own, once, and prints its bin
# directory. It is for those that are too large for requirements.txt, which every target installs.
python_build() {
    local dir
    dir=$cache/$1-$({ echo "${@:2}" && python3 --version; } | digest)
    once "$dir" python_install "$dir" "${@:2}"
    echo "$dir/bin"
}

python_install() { # DIR PACKAGE...
    say "installing ${*:2} into $1"
    python3 -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check --no-compile "${@:2}"
}

# Prints what tells a live process from any later one with the same pid; fails if it has ended.
identity() { # PID
    local stat fields
    { stat=$(<"/proc/$1/stat"); } 2>/dev/null || return 1
    read -ra fields <<<"${stat##*) }"
    # A zombie holds its ports and files until its last thread is gone.
    [[ ${fields[0]} != Z || ${fields[17]} -gt 1 ]] || return 1
    echo "$(</proc/sys/kernel/random/boot_id) ${fields[19]}"
}

running() { # DIR
    local pid now
    [[ -s $1/pid && -s $1/identity ]] || return 1
    pid=$(<"$1/pid")
    while now=$(identity "$pid") && [[ $now == "$(<"$1/identity")" ]]; do
        # A killed server takes a moment to go. While SIGKILL (bit 0x100) is pending, wait for that.
        grep -qsE '^ShdPnd:.*[02468ace]..$' "/proc/$pid/status" && return
        sleep 0.05
    done
    return 1
}

# spawn DIR COMMAND...: runs a server in its own session, with none of the caller's pipes or locks.
spawn() {
    local dir=$1
    shift
    (
        for fd in /proc/self/fd/*; do
            fd=${fd##*/}
            ((fd <= 2)) || exec {fd}>&-
        done
        cd "$dir"
        exec setsid "$@"
    ) </dev/null >>"$dir/server.log" 2>&1 &
    echo $! >"$dir/pid"
    identity $! >"$dir/identity" || true
}

# await DIR PROBE: waits until PROBE succeeds; fails as soon as the server is gone.
await() {
    local deadline=$((SECONDS + 180))
    while running "$1"; do
        "$2" && return
        ((SECONDS < deadline)) || die "no answer after 180 s; see $1/server.log"
        sleep 0.1
    done
    return 1
}

# start_server DIR LAUNCH PROBE: calls LAUNCH unless the server is running, and returns once it is ready.
start_server() {
    mkdir -p "$1"
    exec 9<"$1"
    flock 9
    await "$1" "$3" && return
    "$2"
    await "$1" "$3" && return
    tail -n 30 "$1/server.log" >&2
    die "the server died while starting; see $1/server.log"
}

stop_server() { # DIR
    running "$1" || return 0
    local pid deadline=$((SECONDS + 60))
    pid=$(<"$1/pid")
    # CONT, because a paused server would never see the TERM.
    { kill -TERM "$pid" && kill -CONT "$pid"; } 2>/dev/null || true
    while running "$1"; do
        ((SECONDS < deadline)) || kill -KILL "$pid" 2>/dev/null || true
        sleep 0.1
    done
    rm -f "$1/pid" "$1/identity"
}

port_taken() { # PORT
    grep -qsE "^ *[0-9]+: [0-9A-F]+:$(printf %04X "$1") [0-9A-F:]+ 0A " /proc/net/tcp /proc/net/tcp6
}

# Keeps another server's answer from being taken for ours.
require_free() { # PORT...
    local port
    for port; do
        [[ $port =~ ^[1-9][0-9]{0,4}$ ]] || die "'$port' is not a port"
        if port_taken "$port"; then die "port $port is in use"; fi
    done
}

# Sets $state, the directory of this checkout's stack, and keeps other runs of up and down out of it.
lock_stack() {
    state=$(realpath -m "$here/../../target/stack")
    mkdir -p "${state%/*}"
    exec 7>"$state.lock"
    flock 7
}
