//! Keeps a static binary from loading the machine's name-service modules.
//!
//! They are built for that machine's glibc, and can crash a program that has another linked in. Only
//! `files` and `dns` are built in. `getent` gives the names that the others know, such as those of mDNS.

/// Call it before any thread starts.
#[allow(unsafe_code)]
pub(crate) fn confine_name_services() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        use std::ffi::{c_char, c_int};

        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
            // SAFETY: both are C strings that last for ever, and no other thread looks up a name.
            unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
        }
        larder_access::resolve_with_getent();
    }
}
