#!/bin/sh
# Makes NAME.crt and NAME.key for the tests of TLS, mostly as PostgreSQL's manual does.
set -eu
umask 077

request() {
  name=$1 subject=$2
  shift 2
  openssl req -new -nodes -text -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
    -keyout "$name.key" -out "$name.crt" -subj "/CN=$subject" "$@"
}

# Takes a name, a common name, the issuer's name, and extensions. Without any it is of version 1.
issue() {
  request "$1" "$2"
  mv "$1.crt" request
  printf '%s\n' "${4:-}" >extensions
  openssl x509 -req -in request -text -days "${days:-2}" -CA "$3.crt" -CAkey "$3.key" \
    -CAcreateserial -out "$1.crt" ${4:+-extfile extensions}
}

# The same, followed by its issuer's certificate.
chain() {
  issue "$@"
  cat "$3.crt" >>"$1.crt"
}

openssl req -new -x509 -days 2 -nodes -text -out self.crt -keyout self.key -subj /CN=db.test
request root root -x509
request other other -x509
request impostor root -x509
issue middle middle root basicConstraints=critical,CA:TRUE
issue limited limited root 'basicConstraints=critical,CA:TRUE
nameConstraints=permitted;DNS:elsewhere.test'

issue old db.test root
issue modern ignored.test root subjectAltName=DNS:db.test
issue common db.test root basicConstraints=CA:FALSE
issue starred '*.test' root
chain chained db.test middle

issue forged db.test impostor
days=-1 issue expired db.test root
days=2
issue for-clients db.test root extendedKeyUsage=clientAuth
chain by-old db.test starred
chain by-modern db.test modern
issue by-common db.test common subjectAltName=DNS:db.test
chain by-limited db.test limited basicConstraints=CA:FALSE

issue client certified root
issue stranger certified other
openssl pkey -in client.key -outform DER -out client.der
openssl pkey -in client.key -aes256 -passout pass:hush -out client.locked

printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\n' >ca.cnf
: >index
openssl ca -config ca.cnf -cert root.crt -keyfile root.key -revoke common.crt
openssl ca -config ca.cnf -cert root.crt -keyfile root.key -gencrl -crldays 2 -out root.crl
