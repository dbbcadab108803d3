//! The records and the journal in a cache folder. The checks add the checksums.

#![cfg_attr(fuzzing, no_main)]

larder_fuzz::target!(check);

/// The first byte is the length of a journal entry, and a record follows that entry.
fn check(input: &[u8]) {
    let Some((&length, rest)) = input.split_first() else { return };
    let (note, record) = rest.split_at(rest.len().min(length.into()));
    larder_proxy::check_record(record);
    larder_proxy::check_note(note, record);
}
