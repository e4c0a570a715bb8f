//! Names in which `*` stands for anything, as in the setting `mask_columns`.

use crate::mandatory;

pub fn matches(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(rest) = parts.next().and_then(|first| name.strip_prefix(first)) else { return false };
    match parts.next_back() {
        None => rest.is_empty(),
        Some(last) => {
            parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1)).is_some_and(|it| it.ends_with(last))
        }
    }
}

/// The patterns of `mask_columns`. An item that looks mistyped is also read in parts, so that no secret gets out.
pub fn of_mask_columns(list: &str) -> Vec<String> {
    let read = |item: &str| match item.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) if !quoted.replace("\"\"", "").contains('"') => vec![quoted.replace("\"\"", "\"")],
        _ => {
            let parts = item.split(|letter: char| letter == ';' || letter.is_ascii_whitespace());
            let parts = parts.filter_map(|part| part.rsplit('.').next()).map(|part| part.trim_matches('"'));
            [item].into_iter().chain(parts.filter(|part| !part.is_empty() && *part != item)).map(Into::into).collect()
        }
    };
    mandatory::items(list).into_iter().flat_map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_star_is_special() {
        for (pattern, name) in [("pin", "pin"), ("*", ""), ("*pass*", "password"), ("a*b*a", "abba"), ("é*", "éa")] {
            assert!(matches(pattern, name), "{pattern}");
        }
        for (pattern, name) in [("pin", "pins"), ("p_n", "pin"), ("%", "a"), ("a*a", "a"), ("*b*b", "ab"), ("", "a")] {
            assert!(!matches(pattern, name), "{pattern}");
        }
    }

    #[test]
    fn a_mistyped_list_masks_more_and_never_less() {
        assert_eq!(of_mask_columns(r#"pin, "tax id", "a""b""#), ["pin", "tax id", "a\"b"]);
        assert_eq!(of_mask_columns("pin; users.*token"), ["pin; users.*token", "pin", "*token"]);
    }
}
