# shellcheck shell=sh
# Runs on the far side, in any POSIX sh, and becomes a Larder that speaks this protocol.
#
# The shell reads this from its standard input. Nothing else is sent until it has answered with a line
# that starts with the mark, so it cannot read too far.

say() {
  printf '\n%s %s\n' "$mark" "$*"
}

fail() {
  say failed "$(printf '%s' "$*" | tr '\n' ' ')"
  exit 1
}

become() {
  say ready
  exec "$1" "$command"
}

is_whole() {
  for tool in sha256sum 'shasum -a 256' 'openssl dgst -sha256 -r'; do
    if sum=$($tool 2>/dev/null <"$1"); then
      [ "${sum%% *}" = "$hash" ]
      return
    fi
  done
  fail "it has no sha256sum to check a copy of Larder with; $advice"
}

receive() {
  [ "$(uname -s) $(uname -m)" = "Linux $machine" ] ||
    fail "it runs $(uname -s) on $(uname -m), and this larder is for Linux on $machine; $advice"
  part=$copy.$$
  trap 'rm -f "$part"' EXIT
  trap 'exit 1' HUP PIPE TERM
  problem=$( (umask 077 && mkdir -p "$folder" && : >"$part") 2>&1) ||
    fail "Larder cannot be copied there ($problem); $advice"
  if command -v gzip >/dev/null; then unpack='gzip -dc'; else unpack='cat'; fi
  say send "$unpack"
  read -r size
  problem=$({ head -c "$size" | $unpack >"$part"; } 2>&1)
  is_whole "$part" ||
    fail "the copy of Larder in $folder is damaged (${problem:-its hash differs}); try again, or $advice"
  chmod 700 "$part"
  problem=$("$part" "$command" check 2>&1 </dev/null) ||
    fail "the copy of Larder cannot run there ($problem); $advice"
  mv -f "$part" "$copy" || fail "Larder cannot be copied to $folder; $advice"
  find "$folder" -type f -name 'larder-*' -mtime +30 -exec rm -f {} + >/dev/null 2>&1
}

main() {
  mark=$1 command=$2 hash=$3 machine=$4
  advice="install larder there, in PATH or ~/.local/bin: its package, or \`cargo install\`"
  for installed in "$(command -v larder)" "$HOME/.local/bin/larder" "$HOME/.cargo/bin/larder"; do
    if "$installed" "$command" check >/dev/null 2>&1 </dev/null; then become "$installed"; fi
  done

  case ${XDG_CACHE_HOME:-} in
  /*) folder=$XDG_CACHE_HOME/larder/bin ;;
  *) folder=$HOME/.cache/larder/bin ;;
  esac
  copy=$folder/larder-$(printf '%.16s' "$hash")
  if [ -x "$copy" ] && is_whole "$copy"; then
    touch -c "$copy" 2>/dev/null
  else
    receive
  fi
  become "$copy"
}
