//! JSON as bytes. Row data never passes through a JSON value type, which would round long numbers.

const fn needs_escape(byte: u8) -> bool {
    byte < 0x20 || byte == b'"' || byte == b'\\'
}

/// Appends `text` as the inside of a JSON string. Bytes outside ASCII pass through, whatever their encoding.
pub fn escape(out: &mut Vec<u8>, text: &[u8]) {
    // Testing a whole chunk without a branch lets the compiler use vector instructions.
    for chunk in text.chunks(64) {
        if !chunk.iter().fold(false, |any, &byte| any | needs_escape(byte)) {
            out.extend_from_slice(chunk);
            continue;
        }
        // JSON within a string has a quote every few bytes, where a branch would mostly be mispredicted.
        if !chunk.iter().fold(false, |any, &byte| any | (byte < 0x20)) {
            let (mut escaped, mut end) = ([b'\\'; 256], 0_u8);
            for &byte in chunk {
                end += u8::from(byte == b'"' || byte == b'\\');
                escaped[usize::from(end)] = byte;
                end += 1;
            }
            out.extend_from_slice(&escaped[..usize::from(end)]);
            continue;
        }
        for &byte in chunk {
            match byte {
                b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
                b'\n' => out.extend_from_slice(b"\\n"),
                b'\r' => out.extend_from_slice(b"\\r"),
                b'\t' => out.extend_from_slice(b"\\t"),
                0..0x20 => {
                    out.extend_from_slice(b"\\u00");
                    hex(out, &[byte]);
                }
                _ => out.push(byte),
            }
        }
    }
}

/// Appends `text` as a JSON string.
pub fn string(out: &mut Vec<u8>, text: &[u8]) {
    out.push(b'"');
    escape(out, text);
    out.push(b'"');
}

/// Appends an integer.
pub fn integer(out: &mut Vec<u8>, value: i64) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// Appends lower-case hexadecimal, without quotes.
pub fn hex(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    faster_hex::hex_encode(bytes, &mut out[start..]).expect("the buffer was sized for it");
}

/// The integer that `text` spells, if it is that integer's only spelling: no plus sign, no leading zero.
pub fn plain_integer(text: &[u8]) -> Option<i64> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if text != b"0" && !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// What stands between the quotes of a JSON string, with its escapes left in.
pub fn inside_quotes(value: &[u8]) -> Option<&[u8]> {
    value.strip_prefix(b"\"")?.strip_suffix(b"\"")
}

/// The length of the JSON string that `text` starts with, quotes included.
fn string_len(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The length of the JSON value that `text` starts with. It finds the value's end at any depth, and validates nothing.
pub fn value_len(text: &[u8]) -> Option<usize> {
    match text.first()? {
        b'"' => string_len(text),
        b'{' | b'[' => {
            let (mut at, mut depth) = (0, 0_usize);
            loop {
                match text.get(at)? {
                    b'"' => at += string_len(&text[at..])? - 1,
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' if depth == 1 => return Some(at + 1),
                    b'}' | b']' => depth -= 1,
                    _ => {}
                }
                at += 1;
            }
        }
        _ => Some(text.iter().position(|byte| b",}]".contains(byte)).unwrap_or(text.len())).filter(|&len| len > 0),
    }
}

/// The members of a compact JSON object as (quoted name, value), up to the first thing that is not one.
pub fn members(object: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = object;
    std::iter::from_fn(move || {
        let member = rest.strip_prefix(b"{").or_else(|| rest.strip_prefix(b","))?;
        let (name, after) = member.split_at(value_len(member)?);
        let after = after.strip_prefix(b":")?;
        let (value, after) = after.split_at(value_len(after)?);
        rest = after;
        Some((name, value))
    })
}

/// The text of a string that [`string`] wrote, or any other JSON as it is.
pub fn unquote(value: &[u8]) -> Vec<u8> {
    let Some(inside) = inside_quotes(value) else { return value.into() };
    let (mut bytes, mut text) = (inside.iter().copied(), Vec::new());
    while let Some(byte) = bytes.next() {
        text.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            None => byte,
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            Some(b'u') => crate::unhex::<2>(&bytes.by_ref().take(4).collect::<Vec<_>>()).unwrap_or_default()[1],
            Some(other) => other,
        });
    }
    text
}
