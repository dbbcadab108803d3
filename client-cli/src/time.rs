//! Times as text, for any date that a file can carry.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use larder_proto::Timestamp;

/// The Gregorian calendar repeats exactly after 400 years.
const CYCLE_SECONDS: i64 = 146_097 * 86_400;

/// RFC 3339 in UTC, with nanoseconds.
pub(crate) fn precise(time: SystemTime) -> String {
    // humantime knows only the years from 1970 to 9999, so it gets the same day in another cycle.
    let time = Timestamp::from(time);
    let within = Duration::new(time.seconds().rem_euclid(CYCLE_SECONDS) as u64, time.nanos());
    let text = humantime::format_rfc3339_nanos(UNIX_EPOCH + within).to_string();
    let (year, rest) = text.split_at(4);
    let year: i64 = year.parse().expect("the text starts with a year");
    format!("{:04}{rest}", year + 400 * time.seconds().div_euclid(CYCLE_SECONDS))
}

/// RFC 3339 in UTC, to the second.
pub(crate) fn brief(time: SystemTime) -> String {
    let text = precise(time);
    format!("{}Z", &text[..text.len() - ".123456789Z".len()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_outside_the_unix_era_are_shown() {
        let cases = [
            (1_000_000_000, "2001-09-09T01:46:40.000000005Z"),
            (-1, "1969-12-31T23:59:59.000000005Z"),
            (253_402_300_800, "10000-01-01T00:00:00.000000005Z"),
        ];
        for (seconds, text) in cases {
            assert_eq!(precise(Timestamp::new(seconds, 5).into()), text);
        }
        assert_eq!(brief(UNIX_EPOCH), "1970-01-01T00:00:00Z");
    }
}
