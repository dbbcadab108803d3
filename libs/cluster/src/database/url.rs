//! Reads `--metadata`: a PostgreSQL URL, with TLS unless it says otherwise.
//!
//! Invariant: no error repeats the URL, which may hold a password.

use std::collections::HashMap;

use larder_proto::{Errno, Error, Result};
use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Config, Host};

use super::tls;

/// Parameters of libpq that change nothing here. An encrypted key is refused when it is read.
const IGNORED: [&str; 2] = ["sslcompression", "sslpassword"];

/// Looks up a variable of the environment.
type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) struct Target {
    pub config: Config,
    pub tls: tls::Settings,
}

impl Target {
    /// One for each host. The library would wait for ever for a host that accepts and is silent.
    pub(super) fn parse_all(url: &str) -> Result<Vec<Self>> {
        Self::parse_with(url, &|name| {
            // A file of settings may have left a CR.
            let value = std::env::var(name).ok()?.trim_end_matches(['\r', '\n']).to_owned();
            Some(value).filter(|value| !value.is_empty())
        })
    }

    fn parse_with(url: &str, variable: Variables<'_>) -> Result<Vec<Self>> {
        let rest =
            ["postgres://", "postgresql://"].iter().find_map(|it| url.trim().strip_prefix(it));
        let rest = rest.ok_or_else(|| wrong("write postgres://USER@HOST:PORT/DATABASE"))?;
        let (user, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        // The library takes all before the first @ for the user, even a host and its parameters.
        if rest.contains('@') || user.contains(['/', '?']) {
            return Err(wrong(
                "write an @ that does not precede the host as %40, and / or ? in a password as %2F or %3F",
            ));
        }
        let (hosts, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        hosts
            .split(',')
            .map(|host| Self::parse(&format!("postgres://{user}{host}{rest}"), variable))
            .collect()
    }

    fn parse(url: &str, variable: Variables<'_>) -> Result<Self> {
        // The library knows few of the parameters about TLS, so they are taken out first.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut given, mut rest) = (HashMap::new(), Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=').unwrap_or((pair, "")) {
                ("ssl", "true") => _ = given.insert("sslmode", "require".to_owned()),
                ("gssencmode", "disable" | "prefer") => {}
                (key, _) if IGNORED.contains(&key) => {}
                (
                    key @ ("sslcrldir" | "sslcertmode" | "gssencmode" | "service" | "passfile"),
                    _,
                ) => {
                    return Err(wrong(&format!("{key} is not supported; leave it out")));
                }
                (key, value) if tls::PARAMETERS.iter().any(|(known, _)| *known == key) => {
                    given.insert(key, percent_decode_str(value).decode_utf8_lossy().into_owned());
                }
                _ => rest.push(pair),
            }
        }
        let mut config: Config = format!("{base}?{}", rest.join("&")).parse().map_err(|_| {
            wrong("it is not a valid URL; check its parameters, and percent-encode the password")
        })?;
        if config.get_hosts().is_empty() {
            locate(&mut config, variable)?;
        }
        if let (None, Some(password)) = (config.get_password(), variable("PGPASSWORD")) {
            config.password(password);
        }
        let setting = |key: &str| match given.get(key) {
            Some(value) => Some(value.clone()).filter(|value| !value.is_empty()),
            None => variable(tls::PARAMETERS.iter().find(|(known, _)| *known == key)?.1),
        };
        let is_socket = config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)))
            && config.get_hostaddrs().is_empty();
        let mode = given.get("sslmode").map(String::as_str);
        Ok(Self { tls: tls::Settings::parse(setting, mode, is_socket)?, config })
    }

    /// For messages.
    pub(super) fn name(&self) -> String {
        let ports = self.config.get_ports();
        let place = |(at, host): (usize, &Host)| match host {
            Host::Tcp(name) => {
                format!("{name}:{}", ports.get(at).or(ports.first()).unwrap_or(&5432))
            }
            Host::Unix(folder) => folder.display().to_string(),
        };
        self.config.get_hosts().iter().enumerate().map(place).collect::<Vec<_>>().join(",")
    }
}

/// Takes the database's place from the variables. Only for a URL without a host: a variable that
/// is set for some other database must not move an export.
fn locate(config: &mut Config, variable: Variables<'_>) -> Result<()> {
    let Some(hosts) = variable("PGHOST") else {
        return Err(wrong("it names no host; for a socket, add ?host=/run/postgresql"));
    };
    for host in hosts.split(',') {
        config.host(host);
    }
    if let ([], Some(ports)) = (config.get_ports(), variable("PGPORT")) {
        for port in ports.split(',') {
            config.port(port.parse().map_err(|_| wrong("PGPORT is not a port"))?);
        }
    }
    if let (None, Some(user)) = (config.get_user(), variable("PGUSER")) {
        config.user(user);
    }
    if let (None, Some(database)) = (config.get_dbname(), variable("PGDATABASE")) {
        config.dbname(database);
    }
    Ok(())
}

pub(super) fn wrong(cause: &str) -> Error {
    Error::new(Errno::EINVAL, format!("--metadata: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::tls::Mode;
    use super::*;

    #[test]
    fn tls_is_on_unless_the_url_or_a_socket_says_otherwise() {
        for (url, mode, name) in [
            ("postgres://ann@db/x", Mode::VerifyFull, "db:5432"),
            (" postgresql://a:1,b:2/x?sslmode=verify-full\r\n", Mode::VerifyFull, "a:1,b:2"),
            ("postgres://127.0.0.1/x?user=ann&sslmode=disable", Mode::Disable, "127.0.0.1:5432"),
            ("postgres:///x?host=/run/postgresql", Mode::Disable, "/run/postgresql"),
            ("postgres:///x?host=/run&sslmode=require", Mode::Disable, "/run"),
            ("postgres://db/x?sslmode=require&sslrootcert=system", Mode::VerifyFull, "db:5432"),
        ] {
            let targets = Target::parse_with(url, &|_| None).unwrap();
            let names: Vec<_> = targets.iter().map(Target::name).collect();
            assert_eq!((targets[0].tls.mode, &*names.join(",")), (mode, name), "{url}");
        }
    }

    #[test]
    fn variables_place_only_a_url_without_a_host() {
        let set = [("PGHOST", "there"), ("PGPORT", "7"), ("PGUSER", "bob"), ("PGDATABASE", "y")];
        let variable = |name: &str| Some(set.iter().find(|it| it.0 == name)?.1.to_owned());
        for (url, name, user, database) in [
            ("postgres://", "there:7", Some("bob"), Some("y")),
            ("postgres://ann@/x", "there:7", Some("ann"), Some("x")),
            ("postgres://db", "db:5432", None, None),
        ] {
            let target = Target::parse_with(url, &variable).unwrap().remove(0);
            let found = (target.config.get_user(), target.config.get_dbname());
            assert_eq!((&*target.name(), found), (name, (user, database)), "{url}");
        }
    }

    #[test]
    fn error_names_the_cause_and_not_the_password() {
        for (url, cause) in [
            ("mysql://ann:hush@db/x", "write postgres://"),
            ("postgres://ann:hush@db:port/x", "not a valid URL"),
            ("postgres://ann:hush@db/x?sslmode=hush", "verify-ca or verify-full"),
            ("postgres://ann:hush@db/x?sslcrldir=d", "sslcrldir is not supported"),
            ("postgres://ann:a@hush@db/x", "%40"),
            ("postgres://db/x?password=hush&user=ann@elsewhere", "%40"),
            ("postgres://ann:hush@/x", "names no host"),
        ] {
            let error = Target::parse_with(url, &|_| None).err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("hush"), "{error}");
        }
    }
}
