//! Makes the kernel's randomness a function of the seed.
//!
//! Ids, the order of each `HashMap`, and Tokio's choices in `select!` and among waiters all come
//! from `getrandom`. Defining it here takes the C library's place in this program, for the
//! dependencies too. Tokio mixes in a counter of the process, so each seed needs a process of its own.

use std::cell::Cell;
use std::ffi::{c_uint, c_void};

thread_local! {
    static STATE: Cell<u64> = const { Cell::new(0) };
}

/// Call it on a new thread, before that has made a `HashMap`.
pub(crate) fn seed(seed: u64) {
    STATE.set(seed);
}

/// # Safety
///
/// As for getrandom(2): `buffer` has room for `length` bytes.
#[expect(unsafe_code, reason = "no safe interface seeds the standard library or Tokio")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    let mut rng = fastrand::Rng::with_seed(STATE.get());
    for at in 0..length {
        // SAFETY: the caller has promised room for `length` bytes.
        unsafe { buffer.cast::<u8>().add(at).write(rng.u8(..)) };
    }
    STATE.set(rng.get_seed());
    length as isize
}
