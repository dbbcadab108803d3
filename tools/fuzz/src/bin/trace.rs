//! The traces that `larder replay` reads.

#![cfg_attr(fuzzing, no_main)]

larder_fuzz::target!(larder_replay::check_trace);
