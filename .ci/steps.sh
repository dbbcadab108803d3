# shellcheck shell=bash
# Sourced by .ci/run: runs steps, alone or side by side, and accounts for their time.
#
# A step's output is shown in one piece when it ends. A failure does not stop the steps beside it
# or after it in its lane; `side_by_side` fails once all of them have ended.

results=$(mktemp -d)
trap finish EXIT
trap 'exit 1' HUP INT TERM

# Takes a name and a command. The command must have a time limit of its own.
step() {
  local name=$1 log=$results/$BASHPID.log verdict=ok TIMEFORMAT='%0R %0U %0S' wall user system
  echo "--- $name: started at $SECONDS s"
  # In the background, because bash runs no trap while it waits for a foreground command.
  { time { "${@:2}" </dev/null >"$log" 2>&1 & wait $! || verdict=FAILED; }; } 2>"$log.time"
  read -r wall user system <"$log.time"
  printf '%-24s %-6s %6d %6d\n' "$name" "$verdict" "$wall" $((user + system)) >>"$results/table"
  echo "--- $name: $verdict in $wall s" >>"$log"
  flock "$results" cat "$log"
  rm "$log"
}

# Takes the names of functions, each a lane of steps, and runs them at once.
side_by_side() {
  local lane pid pids=() status=0
  for lane in "$@"; do
    (
      trap 'stop_jobs; exit 1' HUP TERM
      "$lane"
    ) &
    pids+=($!)
  done
  for pid in "${pids[@]}"; do wait "$pid" || status=1; done
  ((status == 0)) && ! has_failed
}

has_failed() {
  grep -qs ' FAILED ' "$results/table"
}

stop_jobs() {
  jobs -pr | xargs -r kill 2>/dev/null || true
  wait
}

finish() {
  local status=$?
  trap '' HUP INT TERM
  stop_jobs
  # The output of steps that were interrupted.
  find "$results" -name '*.log' -exec cat {} +
  ! has_failed || status=1
  printf '\n%-24s %-6s %6s %6s\n' step '' 'wall s' 'CPU s'
  [[ ! -e $results/table ]] || cat "$results/table"
  printf '%-24s %-6s %6d\n' all "$( ((status == 0)) && echo ok || echo FAILED)" "$SECONDS"
  rm -rf "$results"
  exit "$status"
}
