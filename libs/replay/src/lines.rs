//! Splits a trace into numbered lines, however an editor has saved it.

use std::io::{self, BufRead};

/// Two paths of the greatest length, with every byte escaped.
const LINE_UNITS_MAX: usize = 32 << 10;

pub(crate) struct Lines<R> {
    input: R,
    /// Set for UTF-16.
    unit_of: Option<fn([u8; 2]) -> u16>,
    follows_return: bool,
    count: u64,
}

pub(crate) struct Line {
    pub number: u64,
    pub text: Result<Vec<u8>, &'static str>,
    /// It has its line break.
    pub is_ended: bool,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let unit_of: Option<fn([u8; 2]) -> u16> = match input.fill_buf()? {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        Ok(Self { input, unit_of, follows_return: false, count: 0 })
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Line>> {
        let (mut units, mut is_ended) = (Vec::new(), false);
        while !is_ended && let Some(unit) = self.unit()? {
            match (unit, std::mem::replace(&mut self.follows_return, unit == 0x0d)) {
                (0x0a, true) => {}
                (0x0a | 0x0d, _) => is_ended = true,
                _ if units.len() > LINE_UNITS_MAX => {}
                _ => units.push(unit),
            }
        }
        if units.is_empty() && !is_ended {
            return Ok(None);
        }
        self.count += 1;
        Ok(Some(Line { number: self.count, text: self.decode(&units), is_ended }))
    }

    fn unit(&mut self) -> io::Result<Option<u16>> {
        let mut pair = [0; 2];
        match self.input.read_exact(&mut pair[..if self.unit_of.is_some() { 2 } else { 1 }]) {
            Ok(()) => Ok(Some(self.unit_of.map_or(pair[0].into(), |unit_of| unit_of(pair)))),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn decode(&self, units: &[u16]) -> Result<Vec<u8>, &'static str> {
        if units.len() > LINE_UNITS_MAX {
            return Err("it is over 32,768 characters long; is this file a trace?");
        }
        let bytes = match self.unit_of {
            None => units.iter().map(|&unit| unit as u8).collect(),
            Some(_) => String::from_utf16(units)
                .map_err(|_| "it is not valid UTF-16; save the trace as UTF-8")?
                .into_bytes(),
        };
        // Traces that were joined have a byte-order mark in the middle.
        Ok(bytes.strip_prefix("\u{feff}".as_bytes()).map(Vec::from).unwrap_or(bytes))
    }
}
