//! What must hold for any trace, for fuzzing and property tests.

use std::collections::HashSet;

use anyhow::Result;

use crate::model::Step;
use crate::trace::Pass;

/// Panics unless `input` gives either steps that can be carried out, or a clean error with a line.
pub fn check_trace(input: &[u8]) {
    let steps = match steps_of(input) {
        Ok(steps) => steps,
        Err(error) => {
            let error = format!("{error:#}");
            return assert!(error.starts_with("line ") && !error.contains(char::is_control));
        }
    };
    let mut open = HashSet::new();
    for step in steps {
        let is_sound = match &step {
            Step::Open(number, path, _) => open.insert(*number) && path.ancestors().count() == 3,
            Step::End(number) => open.remove(number),
            Step::Read(number, range) | Step::Write(number, range, _) => {
                open.contains(number) && range.start <= range.end
            }
            Step::Truncate(number, _) | Step::Publish(number) => open.contains(number),
            Step::Arrive(path, _) | Step::Remove(path) => path.ancestors().count() == 3,
            Step::Rename(from, to) => from != to,
        };
        assert!(is_sound, "{step:?}");
    }
}

fn steps_of(input: &[u8]) -> Result<Vec<Step>> {
    let (mut pass, mut steps) = (Pass::new(input)?, Vec::new());
    while let Some(outcome) = pass.next()? {
        steps.extend(outcome.steps);
    }
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const PATH: &str = "(/(a|b|é|%20|%ff)){1,3}";

    fn session() -> impl Strategy<Value = String> {
        let uses = "((read|write) 1 [0-9]{1,8} [0-9]{1,8}\n|truncate 1 [0-9]{1,8}\n|publish 1 [xy]?\n){0,4}";
        let rest = format!("(remove {PATH}\n|rename /[ab] /c{PATH}\n)?(close|abort) 1\n");
        let whole = format!("open 1 {PATH} (r\\+? [0-9]{{1,8}} [xy]?|w 0)\n{uses}{rest}");
        proptest::string::string_regex(&whole).unwrap()
    }

    fn trace() -> impl Strategy<Value = String> {
        prop::collection::vec(session(), 1..6).prop_map(|sessions| sessions.concat())
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(128) })]

        #[test]
        fn damaged_trace_gives_sound_steps_or_names_a_line(
            trace in trace(),
            damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3),
        ) {
            let mut bytes = trace.into_bytes();
            damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
            check_trace(&bytes);
        }

        #[test]
        fn trace_reads_the_same_however_it_is_saved(
            trace in trace(),
            mark in "\u{feff}?",
            line_break in "( # note)?(\n|\r\n|\r){1,2}",
        ) {
            let saved = mark + &trace.replace('\n', &line_break).replace(' ', " \t");
            let wide = |order: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(order).collect();
            for bytes in [wide(u16::to_le_bytes), wide(u16::to_be_bytes), saved.clone().into_bytes()] {
                prop_assert_eq!(steps_of(&bytes).unwrap(), steps_of(trace.as_bytes()).unwrap());
            }
        }

        #[test]
        fn recording_that_a_crash_cut_anywhere_is_read(trace in trace(), at: prop::sample::Index) {
            let cut = [b"larder-trace 1\n", &trace.as_bytes()[..at.index(trace.len())]].concat();
            prop_assert!(steps_of(&cut).is_ok());
            let resumed = steps_of(&[&cut, &b"\nlarder-trace 1\nopen 1 /z w 0\n"[..]].concat());
            prop_assert!(matches!(resumed.unwrap().last(), Some(Step::Open(..))));
        }
    }
}
