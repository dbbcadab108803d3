# shellcheck shell=bash
# Moves a check into a scratch folder, and starts and ends its daemons. Whatever the check has
# started ends with it. A VERSION is `released` or `today`, from $RELEASE and $TODAY.
set -Eeuo pipefail
shopt -s inherit_errexit

# shellcheck source=tools/compat/lib/expect.sh
source "$(dirname "${BASH_SOURCE[0]}")/expect.sh"

# Few programs use this loopback address, so a server finds its port free after a restart.
readonly HOST=127.0.74.23

# By a daemon's name.
declare -A pid address version
mount_points=()

scratch=$(mktemp -d -t larder-compat.XXXXXX)
trap clean_up EXIT
trap 'exit 1' HUP INT TERM
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
cd "$scratch"
umask 022
# Nothing may find the user's own settings, socket, cache or state.
for variable in "${!LARDER_@}"; do
  [[ $variable == LARDER_TEST_* ]] || unset "$variable"
done
export HOME=$scratch XDG_{RUNTIME_DIR,CACHE_HOME,STATE_HOME}="$scratch" LC_ALL=C

released() { "$RELEASE/larder" "$@"; }
today() { "$TODAY" "$@"; }

# usage: start VERSION NAME ARGUMENT...     Returns once the daemon is ready. It logs to NAME.log.
start() {
  local name=$2 binary=$RELEASE/larder
  [[ $1 == released ]] || binary=$TODAY
  : >"$name.ready"
  "$binary" "${@:3}" >"$name.ready" 2>>"$name.log" </dev/null &
  pid[$name]=$! version[$name]=$1
  eventually has_started "$name"
  address[$name]=$(awk 'NR == 1 { print $NF }' "$name.ready")
}

has_started() {
  kill -0 "${pid[$1]}" 2>/dev/null || fail "$1 ended at its start"
  [[ -s $1.ready ]]
}

# usage: start_server VERSION FLAG...     Exports `export`, at the same address after a restart.
start_server() {
  mkdir -p export
  start "$1" server serve --root export --state-dir state --listen "${address[server]:-$HOST:0}" "${@:2}"
}

# usage: start_proxy VERSION NAME MODE FLAG...     MODE is check, lease or delayed.
start_proxy() {
  start_front "$1" "$2" "$3" proxy "${@:4}"
}

# As start_proxy, and mounts on the folder NAME.
start_mount() {
  mkdir "$2"
  mount_points+=("$scratch/$2")
  start_front "$1" "$2" "$3" mount "$2" "${@:4}"
}

start_front() {
  local name=$2 flags=(--freshness "$3")
  # So long that a write is sent only when a check asks for it.
  [[ $3 != delayed ]] || flags=(--write delayed --write-delay 1h)
  start "$1" "$name" "${@:4}" "${flags[@]}" --name "$name" --server "${address[server]}" \
    --cache-dir "$name.cache" --cache-size 64MiB --listen "unix:$scratch/$name.sock"
  [[ $3 == check ]] || eventually has_stats "$name" .lease_held
}

# usage: on NAME ARGUMENT...     Runs a client command, of the version that the proxy NAME has.
on() {
  "${version[$1]}" --proxy "unix:$scratch/$1.sock" "${@:2}"
}

# usage: put NAME PATH TEXT
put() {
  printf %s "$3" | on "$1" put - "$2"
}

# usage: has_stats NAME JQ_CONDITION
has_stats() {
  on "$1" stats --json | jq -e "$2" >/dev/null
}

# Ends daemons with SIGTERM, and expects each to exit with 0.
stop() {
  local name
  for name; do
    kill "${pid[$name]}"
    wait "${pid[$name]}" || fail "$name exited with $? after SIGTERM"
    unset "pid[$name]"
  done
}

crash() {
  local name
  for name; do
    kill -KILL "${pid[$name]}" 2>/dev/null || true
    wait "${pid[$name]}" 2>/dev/null || true
    unset "pid[$name]"
  done
}

clean_up() {
  local status=$? point
  set +e
  trap '' ERR HUP INT TERM
  crash "${!pid[@]}"
  for point in "${mount_points[@]}"; do fusermount3 -uzq "$point"; done
  if grep -qs panicked "$scratch"/*.log; then
    echo "a daemon has panicked" >&2
    status=1
  fi
  ((status == 0)) || tail -v -n 20 "$scratch"/*.log >&2
  rm -rf --one-file-system "$scratch"
  exit "$status"
}
