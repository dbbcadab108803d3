//! Tickets: as text, and as the message behind a right checksum.

#![cfg_attr(fuzzing, no_main)]

use data_encoding::BASE32_NOPAD;
use larder_access::Ticket;
use larder_proto::{ChunkId, sanitize};

larder_fuzz::target!(check);

fn check(input: &[u8]) {
    check_text(input);
    let summed = [input, &ChunkId::of(input).0[..4]].concat();
    check_text(format!("larder1-{}", BASE32_NOPAD.encode(&summed)).as_bytes());
}

fn check_text(text: &[u8]) {
    let ticket = match Ticket::parse(text) {
        Ok(ticket) => ticket,
        Err(error) => return assert!(error.to_string().len() < 128, "it may quote the secret"),
    };
    assert!(!ticket.addresses.is_empty());
    let name = ticket.name.to_string();
    assert!(!matches!(&*name, "" | "." | "..") && !name.contains('/'), "{name:?} names a file");
    for logged in ticket.addresses.iter().chain([&name]) {
        assert_eq!(&sanitize(logged), logged);
    }
    let printed = ticket.to_string();
    let wide: Vec<_> = printed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wrapped = printed.as_bytes().chunks(7).collect::<Vec<_>>().join(&b" \r\n"[..]);
    for saved in [printed.as_bytes(), &wide, &wrapped] {
        assert!(Ticket::parse(saved).is_ok_and(|again| again == ticket));
    }
}
