//! A ticket, and its text: `larder1-`, then base32 of a protobuf message and a 4-byte checksum.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use larder_proto::{Errno, Error, Escaped, Result, transport};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::Fingerprint;
use crate::identity::random;

/// Base32 has no `1`, so this cannot occur inside a ticket.
const PREFIX: &str = "larder1";
const CHECKSUM_BYTES: usize = 4;
const TEXT_BYTES_MAX: u64 = 64 << 10;
const NAME_BYTES_MAX: usize = 64;

#[derive(Clone, PartialEq, Eq)]
pub struct Ticket {
    pub purpose: Purpose,
    /// `HOST:PORT` each; at least one.
    pub addresses: Vec<String>,
    pub fingerprint: Fingerprint,
    pub name: TicketName,
    pub(crate) secret: [u8; 32],
}

/// What a ticket lets its holder connect to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Server,
    Proxy,
}

/// Safe in a log line, and as a file's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TicketName(String);

#[derive(Message)]
struct Stored {
    #[prost(string, repeated, tag = "1")]
    addresses: Vec<String>,
    #[prost(bytes = "vec", tag = "2")]
    fingerprint: Vec<u8>,
    #[prost(string, tag = "3")]
    name: String,
    #[prost(bytes = "vec", tag = "4")]
    secret: Vec<u8>,
    #[prost(bool, tag = "5")]
    is_for_a_proxy: bool,
}

impl Ticket {
    pub fn generate(
        purpose: Purpose,
        addresses: Vec<String>,
        fingerprint: Fingerprint,
        name: TicketName,
    ) -> Result<Self> {
        Ok(Self { purpose, addresses, fingerprint, name, secret: random()? })
    }

    /// Reads a ticket however it was saved, wrapped or quoted.
    ///
    /// Only ASCII letters and digits count, which also drops byte order marks and the other half
    /// of each UTF-16 unit. Lines that start with `#` are comments.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let is_comment = |line: &&[u8]| line.iter().find(|c| c.is_ascii_graphic()) == Some(&b'#');
        let lines = text.split(|c| b"\r\n".contains(c)).filter(|line| !is_comment(line));
        let letters = lines.flatten().filter(|c| c.is_ascii_alphanumeric());
        let letters: String = letters.map(|&c| char::from(c.to_ascii_lowercase())).collect();
        let problem = match letters.split(PREFIX).collect::<Vec<_>>()[..] {
            [_, body] => match Self::decode(body) {
                Some(ticket) => return Ok(ticket),
                None => {
                    "the ticket is cut short, mistyped or followed by other text; copy it again"
                }
            },
            [""] => "it is empty; `larder ticket create NAME` prints a ticket",
            [other] if is_of_a_later_release(other) => {
                "the ticket is from a later release of Larder"
            }
            [_] => "it holds no ticket; one starts with \"larder1-\"",
            _ => "it holds more than one ticket; keep the one that you mean",
        };
        Err(Error::new(Errno::EINVAL, problem))
    }

    /// Reads the ticket in a file. The ticket's own text serves as well as a file's name.
    pub fn load(file: &Path) -> Result<Self> {
        let name = file.as_os_str().as_encoded_bytes();
        let mut text = Vec::new();
        let read = std::fs::File::open(file)
            .and_then(|file| file.take(TEXT_BYTES_MAX).read_to_end(&mut text));
        match read {
            Err(_) if Self::is_text(name) || Self::parse(name).is_ok() => Self::parse(name),
            Err(error) => Err(Error::from(error).about(format_args!("ticket file {file:?}"))),
            Ok(_) => Self::parse(&text).map_err(|error| error.about(format_args!("{file:?}"))),
        }
    }

    /// Whether this may be a ticket or much of one, and so must not be shown.
    pub fn is_text(text: &[u8]) -> bool {
        const SHORTEST: usize = 48;
        let is_base32 = |c: &u8| c.is_ascii_alphabetic() || (b'2'..=b'7').contains(c);
        text.split(|c| !is_base32(c)).any(|run| run.len() >= SHORTEST)
    }

    /// A message, without any word that may be a ticket.
    pub fn hide(message: &str) -> String {
        let shown = |word| if Self::is_text(str::as_bytes(word)) { "(a ticket)" } else { word };
        message.split(' ').map(shown).collect::<Vec<_>>().join(" ")
    }

    /// Fails unless the ticket is for this kind of listener.
    pub fn expect(self, purpose: Purpose) -> Result<Self> {
        let advice = match (self.purpose, purpose) {
            (Purpose::Server, Purpose::Proxy) => {
                "a server; give it to `larder proxy` or `larder mount`"
            }
            (Purpose::Proxy, Purpose::Server) => {
                "a proxy; give it to a command with --proxy-ticket"
            }
            _ => return Ok(self),
        };
        Err(Error::new(Errno::EINVAL, format!("the ticket \"{}\" is for {advice}", self.name)))
    }

    pub fn digest(&self) -> [u8; 32] {
        Sha256::digest(self.secret).into()
    }

    fn decode(body: &str) -> Option<Self> {
        let bytes = BASE32_NOPAD.decode(body.to_ascii_uppercase().as_bytes()).ok()?;
        let (message, sum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        Sha256::digest(message).starts_with(sum).then_some(())?;
        let stored = Stored::decode(message).ok()?;
        let is_addressed = stored.addresses.iter().all(|text| transport::is_host_and_port(text));
        (is_addressed && !stored.addresses.is_empty()).then_some(Self {
            purpose: if stored.is_for_a_proxy { Purpose::Proxy } else { Purpose::Server },
            addresses: stored.addresses,
            fingerprint: Fingerprint(stored.fingerprint.try_into().ok()?),
            name: stored.name.parse().ok()?,
            secret: stored.secret.try_into().ok()?,
        })
    }
}

fn is_of_a_later_release(letters: &str) -> bool {
    letters
        .strip_prefix("larder")
        .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}

/// The whole ticket, with its secret.
impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stored = Stored {
            addresses: self.addresses.clone(),
            fingerprint: self.fingerprint.0.into(),
            name: self.name.0.clone(),
            secret: self.secret.into(),
            is_for_a_proxy: self.purpose == Purpose::Proxy,
        };
        let mut bytes = stored.encode_to_vec();
        bytes.extend_from_slice(&Sha256::digest(&bytes)[..CHECKSUM_BYTES]);
        write!(f, "{PREFIX}-{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ticket \"{}\" for {}", self.name, self.addresses.join(","))
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Server => "server",
            Self::Proxy => "proxy",
        })
    }
}

impl TicketName {
    /// The ticket that a listener makes for its own user.
    pub fn local() -> Self {
        Self("local".to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for TicketName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() <= NAME_BYTES_MAX
            && text.starts_with(char::is_alphanumeric)
            && text.chars().all(|c| c.is_alphanumeric() || "-_.@+".contains(c))
        {
            return Ok(Self(text.to_owned()));
        }
        let shown = if Ticket::is_text(text.as_bytes()) { "that" } else { text };
        let message = format!(
            "\"{}\" cannot name a ticket; use up to {NAME_BYTES_MAX} bytes of letters, digits and \
             - _ . @ +, starting with a letter or digit",
            Escaped(shown.as_bytes())
        );
        Err(Error::new(Errno::EINVAL, message))
    }
}

impl fmt::Display for TicketName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// What the first release prints for [`sample`]. It must be read for ever.
    const FORMAT_1: &str = "larder1-bijxayloorzhsltfpbqw24dmmu5donbsgmjcaaibaeaqcaibaeaqcaibaeaqcai\
        baeaqcaibaeaqcaibaeaqcaibdidwe5ljnrsc2nzceabaeaqcaibaeaqcaibaeaqcaibaeaqcaibaeaqcaibaeaqcaibae\
        ivgklva";

    fn sample() -> Ticket {
        Ticket {
            purpose: Purpose::Server,
            addresses: vec!["pantry.example:7423".to_owned()],
            fingerprint: Fingerprint([1; 32]),
            name: "build-7".parse().unwrap(),
            secret: [2; 32],
        }
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn first_format_is_still_read() {
        assert_eq!(Ticket::parse(FORMAT_1.as_bytes()), Ok(sample()));
    }

    #[test]
    fn ticket_reads_however_it_was_saved() {
        let text = sample().to_string();
        let lines: Vec<_> =
            text.as_bytes().chunks(37).map(|l| str::from_utf8(l).unwrap()).collect();
        for saved in [
            format!("\u{feff}{text}\r\n"),
            format!("\n\n  {} \t\n\n", lines.join(" \r\n ")),
            format!("# the larder1 pantry\r> {}", lines.join("\n> ")),
            format!("Your ticket: \u{201c}{}\u{201d}\u{a0}", text.to_uppercase()),
        ] {
            let marked = format!("\u{feff}{saved}");
            let wide = [utf16(&marked, u16::to_le_bytes), utf16(&saved, u16::to_be_bytes)];
            for bytes in wide.into_iter().chain([saved.clone().into_bytes()]) {
                assert_eq!(Ticket::parse(&bytes), Ok(sample()), "{saved:?}");
            }
        }
    }

    #[test]
    fn error_names_the_cause_and_not_the_text() {
        let text = sample().to_string();
        for (bad, cause) in [
            (" \n", "empty"),
            ("hello", "holds no ticket"),
            (&text[..text.len() - 8], "cut short"),
            (&format!("{text}\n{text}"), "more than one"),
            (&text.replace("larder1", "larder2"), "later release"),
        ] {
            let error = Ticket::parse(bad.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains(&text[20..40]), "{error}");
        }
        for pasted in [&text[..90], &text[9..], &format!("{}.", &text[..90])] {
            let error = Ticket::load(Path::new(pasted)).unwrap_err().to_string();
            assert!(!error.contains(&text[20..40]), "{error}");
        }
    }

    #[test]
    fn name_cannot_leave_its_folder_or_forge_a_log_line() {
        for name in ["", ".", "../a", "a/b", "a\nb", "a b", "-a", &"a".repeat(65)] {
            assert!(name.parse::<TicketName>().is_err(), "{name:?}");
        }
        assert!("josé@build-7".parse::<TicketName>().is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn one_slip_never_gives_another_ticket(at: prop::sample::Index, typed: u8, secret: [u8; 32]) {
            let ticket = Ticket { secret, ..sample() };
            let mut text = ticket.to_string().into_bytes();
            prop_assert_eq!(Ticket::parse(&text), Ok(ticket.clone()));
            *at.get_mut(&mut text) = typed;
            prop_assert!(Ticket::parse(&text).ok().is_none_or(|read| read == ticket));
        }
    }
}
