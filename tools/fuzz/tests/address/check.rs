//! What must hold for any text that is read as a proxy's address.

use larder_client::Address;
use larder_proto::sanitize;

pub(crate) fn check(text: &str) {
    let address = match text.parse::<Address>() {
        Ok(address) => address,
        Err(error) => return assert_eq!(sanitize(&error.to_string()), error.to_string()),
    };
    assert_eq!(address.to_string().parse::<Address>().unwrap(), address);
    match address {
        Address::Unix(path) => assert_eq!(text.trim_start().strip_prefix("unix:"), path.to_str()),
        Address::Tcp(both) => {
            let (host, port) = both.rsplit_once(':').unwrap();
            assert!(!host.is_empty() && port.parse::<u16>().is_ok());
            assert!(host.bytes().all(|c| c.is_ascii_graphic() && !b"/@?#".contains(&c)));
        }
        other => panic!("no property for {other:?}"),
    }
}
