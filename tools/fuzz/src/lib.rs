//! What the fuzz targets share. `tools/fuzz/run` runs them.

/// Makes a program of a function that takes bytes and panics if a property fails.
///
/// Under cargo-fuzz it is a libFuzzer target. In an ordinary build it checks the files that its
/// arguments name, which repeats a finding with no further tools.
#[macro_export]
macro_rules! target {
    ($check:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| $check(input));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            for file in std::env::args_os().skip(1) {
                $check(&std::fs::read(file)?);
            }
            Ok(())
        }
    };
}
