//! What the templates call to shape text. Nothing here returns markup, so all of it is escaped like any other text.

use minijinja::value::Kwargs;
use minijinja::{Error, Value};

use super::fields;
use crate::text::printable;

/// A count with thousands separators: `2,000,050`.
pub fn grouped(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// Splits `text` into the start that it shares with `other`, the whole words that differ, and the end that they share.
/// Invisible characters in the middle part are written as escapes.
pub fn diff(text: &str, other: &str) -> [String; 3] {
    fn shared(a: impl Iterator<Item = char>, b: impl Iterator<Item = char>) -> usize {
        a.zip(b).take_while(|(a, b)| a == b).map(|(a, _)| a.len_utf8()).sum()
    }
    let start = text[..shared(text.chars(), other.chars())].trim_end_matches(char::is_alphanumeric);
    let (rest, other_rest) = (&text[start.len()..], &other[start.len()..]);
    let end = &rest[rest.len() - shared(rest.chars().rev(), other_rest.chars().rev())..];
    let end = end.trim_start_matches(char::is_alphanumeric);
    let lines: Vec<_> = rest[..rest.len() - end.len()].split('\n').map(printable).collect();
    [start.into(), lines.join("\n"), end.into()]
}

/// `link("/record", table=3, id=key)`
pub fn link(path: &str, arguments: Kwargs) -> Result<String, Error> {
    let mut pairs = Vec::new();
    for name in arguments.args() {
        pairs.extend(arguments.get::<Option<Value>>(name)?.map(|value| (name, value.to_string())));
    }
    Ok(fields::link(path, pairs.iter().map(|(name, value)| (*name, value.as_str()))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_whole_words() {
        assert_eq!(diff("12 Main Street, Zoë", "12 Mill Street, Zoë"), ["12 ", "Main", " Street, Zoë"]);
        assert_eq!(diff("a a", "a a a"), ["a ", "a", ""]);
        assert_eq!(diff("é", "è"), ["", "é", ""]);
        assert_eq!(diff("pay \u{202e}1", "pay 1"), ["pay ", "\\u{202e}1", ""]);
    }

    #[test]
    fn counts_are_grouped() {
        assert_eq!([0, 999, 1000, 2_000_050].map(grouped), ["0", "999", "1,000", "2,000,050"]);
    }
}
