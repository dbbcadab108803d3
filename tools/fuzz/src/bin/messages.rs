//! Wire messages into checked types. The first byte picks the type.

#![cfg_attr(fuzzing, no_main)]

#[path = "../../../../proto/tests/decoders/messages.rs"]
mod messages;
#[expect(dead_code, reason = "the rest has a target of its own")]
#[path = "../../../../proto/tests/decoders/names.rs"]
mod names;

larder_fuzz::target!(check);

fn check(input: &[u8]) {
    match input {
        [b'e', message @ ..] => messages::entry(message),
        [b'c', message @ ..] => messages::change(message),
        [b'k', message @ ..] => messages::conflict(message),
        [b'x', message @ ..] => messages::error(message),
        [b's', index, excess, message @ ..] => {
            messages::segment(message, u32::from_le_bytes([*index; 4]), excess.cast_signed());
        }
        _ => {}
    }
}
