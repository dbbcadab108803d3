//! Reads the values of flags as people write them.

use std::time::Duration;

use larder_client::Address;

/// `512MiB`, `2G`, `1.5 gb` or plain bytes.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    match text.trim().parse::<bytesize::ByteSize>() {
        Ok(size) if size.as_u64() < 1 << 60 => Ok(size.as_u64()),
        _ => Err("write a size such as 512MiB, 2G or a number of bytes".to_owned()),
    }
}

pub(crate) fn size_text(bytes: u64) -> String {
    format!("{}MiB", bytes >> 20)
}

pub(crate) fn size_from(least: u64) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match size(text)? {
        small if small < least => Err(format!("it must be at least {}", bytesize::ByteSize(least))),
        size => Ok(size),
    }
}

/// `500ms` or `10s`.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    const RANGE: std::ops::RangeInclusive<Duration> =
        Duration::from_millis(10)..=Duration::from_secs(86_400);
    Some(age(text)?)
        .filter(|time| RANGE.contains(time))
        .ok_or_else(|| "the time must be between 10ms and 24h".to_owned())
}

/// A time of any length, such as `30d`.
pub(crate) fn age(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| "write a time with its unit, such as 500ms or 10s".to_owned())
}

pub(crate) fn count(text: &str) -> Result<u64, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|&count| count > 0)
        .ok_or_else(|| "write a number above 0".to_owned())
}

pub(crate) fn host_and_port(text: &str) -> Result<String, String> {
    match text.parse() {
        Ok(Address::Tcp(address)) => Ok(address),
        _ => Err("write HOST:PORT, such as 127.0.0.1:7423".to_owned()),
    }
}

/// One `HOST:PORT`, or those of a cluster with commas between them.
pub(crate) fn servers(text: &str) -> Result<String, String> {
    const MOST: usize = 16;
    let mut all = Vec::new();
    for address in text.split(',').map(|address| host_and_port(address.trim())) {
        all.extend(Some(address?).filter(|address| !all.contains(address)));
    }
    if all.len() > MOST { Err(format!("give at most {MOST} servers")) } else { Ok(all.join(",")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_write_them() {
        for (text, bytes) in [
            ("512MiB", 512 << 20),
            ("2G", 2_000_000_000),
            ("1.5 gb", 1_500_000_000),
            (" 4096 ", 4096),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1", "big", "1e99G", "99999999999P"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
