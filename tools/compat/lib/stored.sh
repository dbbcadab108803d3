# shellcheck shell=bash
# Has the release write each of its stored formats, for the checks and for the fixtures.
# tests/larder/released/ expects this content too.

# 600,000 bytes, which make two chunks and pack into almost nothing.
long_text() {
  awk 'BEGIN { while (n++ < 120000) print "soup" }'
}

# Leaves a running server, and `writer.cache` of a proxy that was killed with unsent files and steps.
leave_cache() {
  mkdir -p export local
  printf 'read before' >export/cached
  printf old >export/edited
  printf 'a new file' >local/new
  chmod 640 local/new
  touch -d @1000000000 local/new
  mkdir local/sub
  printf deep >local/sub/deep
  ln -s ../moved local/sub/link

  start_server released --insecure
  start_proxy released writer delayed --insecure
  prints 'read before' on writer cat cached
  on writer mkdir own
  put writer own/first 'sent, then moved'
  put writer own/gone 'sent, then removed'
  on writer sync

  on writer mv own/first own/moved
  on writer rm own/gone
  on writer put -r local/sub own
  on writer put local/new new
  long_text | on writer put - long
  put writer edited 'an edit'
  crash writer
  prints $'cached\nedited\nown\nown/first\nown/gone' names_in export
  holds export/edited old
}

names_in() {
  find "$1" -mindepth 1 -printf '%P\n' | sort
}

# Leaves `state` of a server that was killed while a proxy had a lease, and what fill_export does.
# The last change in its log made the directory `last`.
leave_state() {
  start_server released --lease-term 1s
  fill_export --state-dir state
  start_proxy released holder lease --ticket writer.ticket
  on holder mkdir last
  crash server holder
}

# Leaves a stopped cluster, and what fill_export does. Takes the flags that name its store.
leave_cluster() {
  start released server serve --state-dir state --listen "$HOST:0" --lease-term 1s "$@"
  fill_export "${@:1:2}"
  stop server
}

# Gives the running server files, tickets and a conflict of each kind. Leaves NAME.ticket and
# certificate.pem. Takes the flags by which `larder ticket` finds the server.
fill_export() {
  released ticket "$@" create writer >writer.ticket
  released ticket "$@" create reader --read-only >reader.ticket
  released ticket "$@" create revoked >revoked.ticket
  released ticket "$@" revoke revoked
  released ticket "$@" certificate >certificate.pem

  mkdir -p local/shelf
  long_text >local/shelf/long
  chmod 640 local/shelf/long
  touch -d @1000000000 local/shelf/long
  ln -s long local/shelf/link
  start_proxy released maker check --ticket writer.ticket
  on maker put -r local/shelf shelf
  on maker shell >/dev/null <<'END'
open menu w
open menu w
write 3 stew
write 4 soup
close 4
close 3
END

  start_proxy released late delayed --ticket writer.ticket
  put late bill ten
  crash late
  put maker bill twelve
  start_proxy released late delayed --ticket writer.ticket
  refuses bill on late sync
  prints $'menu replaced soup\nbill unsent ten' kept maker
  stop late maker
}

# Expects that the running server has all that fill_export made, and takes changes.
expect_filled_export() {
  prints_file certificate.pem today ticket "$@" certificate
  prints '[["reader",true],["writer",false]]' \
    picked 'map(select(.name | startswith("local") | not) | [.name, .read_only])' today ticket "$@" list --json

  start_proxy today writer check --ticket writer.ticket
  prints_file local/shelf/long on writer cat shelf/link
  prints '[416,"2001-09-09T01:46:40.000000000Z"]' picked '[.mode, .modified]' on writer stat --json shelf/long
  prints $'menu replaced soup\nbill unsent ten' kept writer
  on writer conflicts restore "$(picked '.[0].id' on writer conflicts --json)"
  prints $'bill unsent ten\nmenu replaced stew' kept writer

  start_proxy today reader check --ticket reader.ticket
  prints soup on reader cat menu
  refuses read-only put reader menu changed
  start_proxy today revoked check --ticket revoked.ticket
  refuses 'has been revoked' on revoked cat menu
}

# Leaves `day.trace`, with every kind of line.
leave_trace() {
  mkdir -p export
  long_text >'export/100% soup'
  start_server released --insecure
  start_proxy released traced check --insecure --trace day.trace
  on traced cat '100% soup' '100% soup' >/dev/null
  on traced shell >/dev/null <<'END'
open menu w
write 3 "stew and bread"
truncate 3 4
close 3
mv menu moved
open moved r+
read 4 100
write 4 never
abort 4
rm moved
END
  eventually has_stats traced '.open_sessions == 0'
  stop traced server
}

# Makes a database on the services of libs/cluster/run. Sets `store` to the flags of an export
# there, of which the first two words name the database.
new_cluster() {
  psql -Xq -c 'CREATE DATABASE released' "${LARDER_TEST_METADATA/DATABASE/postgres}"
  # shellcheck disable=SC2034 # For the caller.
  store=(--metadata "${LARDER_TEST_METADATA/DATABASE/released}"
    --chunks s3://larder/released --s3-endpoint "$LARDER_TEST_S3")
}
