//! Reads a value as people write it.

use std::net::Ipv6Addr;
use std::str::FromStr;

const MAX_TEXT_BYTES: usize = 64 * 1024;
const MAX_LABEL_BYTES: usize = 255;
const BYTE_UNITS: [(&[&str], i64); 4] = [(&["", "b"], 1), (&["kb"], 1 << 10), (&["mb"], 1 << 20), (&["gb"], 1 << 30)];
const TIME_UNITS: [(&[&str], i64); 5] = [
    (&["ms", "millisecond", "milliseconds"], 1),
    (&["", "s", "sec", "second", "seconds"], 1000),
    (&["m", "min", "minute", "minutes"], 60_000),
    (&["h", "hour", "hours"], 3_600_000),
    (&["d", "day", "days"], 86_400_000),
];

pub const DAYS: Kind = Kind::Number(0, 1_000_000);
pub const SIZE: Kind = Kind::Bytes(1 << 10, 128 << 20);

#[derive(Clone, Copy)]
pub enum Kind {
    Flag,
    /// These three hold the least and the greatest value. A duration counts milliseconds.
    Number(i64, i64),
    Bytes(i64, i64),
    Duration(i64, i64),
    Text(fn(&str) -> Result<(), String>),
}

impl Kind {
    pub fn read(self, text: &str) -> Result<String, String> {
        match self {
            Self::Flag => Ok(if flag(text).ok_or("it must be on or off")? { "on" } else { "off" }.into()),
            Self::Text(_) if text.len() > MAX_TEXT_BYTES => {
                Err(format!("it must be at most {MAX_TEXT_BYTES} bytes long"))
            }
            Self::Text(check) => check(text).map(|()| text.into()),
            _ => self.number(text).map(|_| text.into()),
        }
    }

    pub fn number(self, text: &str) -> Result<i64, String> {
        let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = unit.to_ascii_lowercase();
        let scaled = |units: &[(&[&str], i64)]| {
            let (_, factor) = units.iter().find(|(names, _)| names.contains(&&*unit))?;
            Some((digits.trim().parse::<f64>().ok()? * *factor as f64) as i64)
        };
        let (value, range, wanted) = match self {
            Self::Number(min, max) => (text.parse().ok(), min..=max, format!("a whole number from {min} to {max}")),
            Self::Bytes(min, max) => {
                (scaled(&BYTE_UNITS), min..=max, format!("a size from {}kB to {}MB", min >> 10, max >> 20))
            }
            Self::Duration(min, max) => {
                let hours = max / 3_600_000;
                (scaled(&TIME_UNITS), min..=max, format!("a time from {min}ms to {hours}h, such as 10s or 5min"))
            }
            Self::Flag | Self::Text(_) => return Err("it is not a number".into()),
        };
        value.filter(|value| range.contains(value)).ok_or(format!("it must be {wanted}"))
    }
}

/// Without the spaces, line ends and pair of quotes that an environment file or a paste leaves round a value.
pub fn clean(text: &str) -> &str {
    fn trim(text: &str) -> &str {
        text.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}')
    }
    let text = trim(text);
    let inside =
        |(open, close): (char, char)| text.strip_prefix(open)?.strip_suffix(close).filter(|rest| !rest.contains(open));
    [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')].into_iter().find_map(inside).map_or(text, trim)
}

/// A boolean as PostgreSQL spells it: a word or an unambiguous prefix, so `t` and `of` but not `o`.
pub fn flag(text: &str) -> Option<bool> {
    let text = text.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|word| word.starts_with(&text));
    let (on, off) = (starts(["on", "true", "yes", "1"]), starts(["off", "false", "no", "0"]));
    (on != off).then_some(on)
}

pub fn parses<T: FromStr<Err = String>>(text: &str) -> Result<(), String> {
    text.parse::<T>().map(drop)
}

pub fn path(text: &str) -> Result<(), String> {
    if text.is_empty() || text.contains(char::is_control) {
        return Err("it must be a path, on one line".into());
    }
    Ok(())
}

/// For a file that need not be there yet.
pub fn not_a_folder(text: &str) -> Result<(), String> {
    if text.ends_with('/') || std::path::Path::new(text).is_dir() {
        return Err("it is a folder, and must be a file, such as audit.jsonl in that folder".into());
    }
    Ok(())
}

/// For a path that is shown in views and entries. A secret pasted there by mistake is refused, as it lacks the `/`.
pub fn full_path(text: &str) -> Result<(), String> {
    if text.starts_with('/') { path(text) } else { Err("it must be the full path of a file".into()) }
}

pub fn label(text: &str) -> Result<(), String> {
    if text.is_empty() || text.len() > MAX_LABEL_BYTES || text.contains(char::is_control) {
        return Err(format!("it must be one line of 1 to {MAX_LABEL_BYTES} bytes"));
    }
    Ok(())
}

pub fn word(text: &str) -> Result<(), String> {
    if text.contains("://") || (!text.starts_with('/') && text.contains(char::is_whitespace)) {
        return Err("it must be a host's name or address alone, or the path of a socket".into());
    }
    let is_ipv6 = text.trim_matches(['[', ']']).split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
    if !text.starts_with('/') && text.contains(':') && !is_ipv6 {
        return Err("it must have no port, which goes in syslog_port".into());
    }
    label(text)
}
