# shellcheck shell=bash
# Assertions. One that does not hold ends the check, and names its line.

# The bound on every wait. Only a failing check reaches it.
readonly PATIENCE_SECONDS=60

fail() {
  local frame=0
  echo "$1" >&2
  while caller $((frame++)); do :; done >&2
  exit 1
}

# usage: prints TEXT COMMAND...     Line breaks at the end of the output do not count.
prints() {
  local found
  found=$("${@:2}") || fail "\`${*:2}\` exited with $?"
  [[ $found == "$1" ]] || fail "\`${*:2}\` printed \"${found:0:2000}\", not \"$1\""
}

# usage: prints_file FILE COMMAND...
prints_file() {
  "${@:2}" | cmp - "$1" || fail "\`${*:2}\` did not print what is in $1"
}

# usage: holds FILE TEXT
holds() {
  prints "$2" cat "$1"
}

# usage: refuses TEXT COMMAND...     The command must exit with 1, and say TEXT.
refuses() {
  local said status=0
  said=$("${@:2}" 2>&1) || status=$?
  [[ $status == 1 && $said == *"$1"* ]] ||
    fail "\`${*:2}\` should exit with 1 and say \"$1\"; it exited with $status and said \"$said\""
}

# usage: eventually COMMAND...
eventually() {
  local deadline=$((SECONDS + PATIENCE_SECONDS))
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for \`$*\`"
    sleep 0.02
  done
}

# usage: picked JQ_FILTER COMMAND...     Prints a part of the command's JSON.
picked() {
  "${@:2}" | jq -cr "$1"
}

# usage: kept NAME     Prints the path, reason and content of each conflict, oldest first.
kept() {
  local list id rest content
  list=$(picked '.[] | "\(.id) \(.path) \(.reason)"' on "$1" conflicts --json) || return
  [[ -n $list ]] || return 0
  while read -r id rest; do
    content=$(on "$1" conflicts cat "$id") || return
    echo "$rest $content"
  done <<<"$list"
}

# usage: says_which_to_upgrade NAME     Only today's proxy of the released server does, and once.
says_which_to_upgrade() {
  local expected=0
  # shellcheck disable=SC2154 # harness.sh has the tables.
  [[ "${version[$1]} ${version[server]}" != "today released" ]] || expected=1
  # shellcheck disable=SC2154
  prints "$expected" awk "/upgrade the server at ${address[server]}/ { n++ } END { print n + 0 }" "$1.log"
}
