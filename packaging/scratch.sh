# shellcheck shell=bash
# Sourced by scripts that try Larder as a new user would. It moves to an empty folder that is also
# HOME, and on exit stops the daemons that `start` began and removes the folder.

scratch=$(mktemp -d)
daemons=()
trap clean_up EXIT
cd "$scratch" || exit
export HOME=$scratch XDG_RUNTIME_DIR=$scratch
unset "${!LARDER_@}" XDG_{CACHE,CONFIG,DATA,STATE}_HOME NOTIFY_SOCKET

fail() {
  echo "$0: $1" >&2
  exit 1
}

# Runs a daemon until it is ready, and sets `address` to the last word of its ready line.
start() {
  local line ready=$scratch/ready-${#daemons[@]}
  mkfifo "$ready"
  "$@" >"$ready" 2>>"$scratch/log" &
  daemons+=($!)
  read -r -t 60 line <"$ready" || fail "$* did not get ready"
  # shellcheck disable=SC2034
  address=${line##* }
}

# Stops the daemons, the last first, and fails unless each exits with 0.
stop() {
  local pid status=0
  while ((${#daemons[@]})); do
    pid=${daemons[-1]}
    unset 'daemons[-1]'
    kill "$pid" || status=1
    timeout 60 tail --sleep-interval 0.05 --pid "$pid" -f /dev/null || kill -KILL "$pid"
    wait "$pid" || status=1
  done
  return $status
}

clean_up() {
  local status=$?
  stop || status=1
  if ((status)) && [[ -s $scratch/log ]]; then
    echo "--- the daemons' log" >&2
    cat "$scratch/log" >&2
  fi
  rm -rf "$scratch"
  exit $status
}
