//! Whether a certificate is for a host, by libpq's rules.

use std::net::IpAddr;

use rustls::pki_types::ServerName;
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

/// The common name counts only if no alternative name is of the host's kind, name or address.
pub(super) fn matches(certificate: &Certificate, host: &ServerName<'_>) -> bool {
    let Some((names, addresses)) = alternatives(certificate) else { return false };
    let host = host.to_str();
    if names.iter().any(|name| covers(name, &host)) {
        return true;
    }
    match host.parse::<IpAddr>() {
        Ok(address) if !addresses.is_empty() => addresses.contains(&address),
        Err(_) if !names.is_empty() => false,
        _ => common_name(certificate).is_some_and(|name| covers(&name, &host)),
    }
}

/// For messages.
pub(super) fn all(certificate: &Certificate) -> Vec<String> {
    let (mut names, addresses) = alternatives(certificate).unwrap_or_default();
    if names.is_empty() {
        names.extend(common_name(certificate));
    }
    names.extend(addresses.iter().map(IpAddr::to_string));
    names
}

/// `None` if they cannot be read.
fn alternatives(certificate: &Certificate) -> Option<(Vec<String>, Vec<IpAddr>)> {
    let (mut names, mut addresses) = (Vec::new(), Vec::new());
    let listed = certificate.tbs_certificate.get::<SubjectAltName>().ok()?;
    for name in listed.into_iter().flat_map(|(_, listed)| listed.0) {
        match name {
            GeneralName::DnsName(name) => names.push(name.to_string()),
            GeneralName::IpAddress(octets) => {
                let octets = octets.as_bytes();
                let short = <[u8; 4]>::try_from(octets).map(IpAddr::from);
                addresses.push(short.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()?);
            }
            _ => {}
        }
    }
    Some((names, addresses))
}

fn common_name(certificate: &Certificate) -> Option<String> {
    let mut parts = certificate.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let found = parts.find(|part| part.oid == COMMON_NAME)?;
    String::from_utf8(found.value.value().to_vec()).ok()
}

/// A leading `*` stands for one whole label.
fn covers(name: &str, host: &str) -> bool {
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => !domain.is_empty() && domain.eq_ignore_ascii_case(rest),
        _ => name.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn star_stands_for_exactly_one_label() {
        for (name, host, expected) in [
            ("DB.example", "db.Example", true),
            ("*.example", "db.example", true),
            ("*.example", "a.db.example", false),
            ("*.example", "example", false),
            ("d*.example", "db.example", false),
            ("*", "db", false),
            ("db.example\0.other", "db.example", false),
        ] {
            assert_eq!(covers(name, host), expected, "{name} for {host}");
        }
    }
}
