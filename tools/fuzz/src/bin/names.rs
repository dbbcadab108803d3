//! Paths, names, conflict ids, addresses, and the escaping that shows them.

#![cfg_attr(fuzzing, no_main)]

#[path = "../../tests/address/check.rs"]
mod address;
#[path = "../../../../proto/tests/decoders/names.rs"]
mod names;

larder_fuzz::target!(check);

fn check(input: &[u8]) {
    names::path(input);
    names::conflict_id(input);
    names::escaping(input);
    address::check(&String::from_utf8_lossy(input));
}
