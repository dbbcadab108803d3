//! The shell's scripts and lines.

#![cfg_attr(fuzzing, no_main)]

larder_fuzz::target!(larder_client_cli::check_shell);
