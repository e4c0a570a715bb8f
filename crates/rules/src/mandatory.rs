//! Reads the setting `mandatory_models`.

use std::collections::BTreeSet;

/// The items between its commas. A comma within double quotes is part of a name.
pub fn items(list: &str) -> Vec<&str> {
    // A quote that is never closed separates items, as a comma does.
    let stray = list.rfind('"').filter(|_| list.matches('"').count() % 2 == 1);
    let (mut at, mut is_quoted) = (0, false);
    let pieces = list.split(move |letter: char| {
        let is_stray = stray == Some(at);
        (at, is_quoted) = (at + letter.len_utf8(), is_quoted ^ (letter == '"' && !is_stray));
        is_stray || (letter == ',' && !is_quoted)
    });
    pieces.map(|piece| piece.trim_matches([' ', '\t', '\r', '\n', '\''])).filter(|item| !item.is_empty()).collect()
}

/// A warning for each item of a list that looks like several, since only a comma separates them.
pub fn problems(setting: &str, list: &str) -> Vec<String> {
    let problem = |item: &str| {
        let bare = item.trim_start_matches('!').split('"').step_by(2).collect::<Vec<_>>().join("x");
        let has_gap = |name: &str| name.trim_ascii().contains(|letter: char| letter.is_ascii_whitespace());
        let cause = match bare.contains(';') {
            true => "a semicolon",
            false => bare.split('.').any(has_gap).then_some("a space")?,
        };
        Some(format!("{setting} has {cause} in the item {item:?}, but only commas separate items"))
    };
    items(list).into_iter().filter_map(problem).collect()
}

/// Each likely reading of an item, as the names between its dots. A table that is meant and not matched would go
/// unaudited in silence. So the item is read as SQL would read it, as it is written, and without quotes round it all.
pub fn readings(item: &str) -> BTreeSet<Vec<String>> {
    let item = item.strip_prefix('!').map_or(item, str::trim_ascii_start);
    let unquoted = item.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|rest| !rest.contains('"'));
    [Some(item), unquoted].into_iter().flatten().flat_map(|text| [true, false].map(|fold| names(text, fold))).collect()
}

/// `fold` puts the names that are not quoted in lower case.
fn names(mut text: &str, fold: bool) -> Vec<String> {
    let mut names = Vec::new();
    loop {
        text = text.trim_start_matches(|letter: char| letter == '.' || letter.is_ascii_whitespace());
        if let Some(rest) = text.strip_prefix('"') {
            let end = closing_quote(rest);
            names.extend(end.map(|end| rest[..end].replace("\"\"", "\"")));
            text = &rest[end.map_or(0, |end| end + 1)..];
        } else if text.is_empty() {
            return names;
        } else {
            let (name, rest) = text.split_at(text.find(['.', '"']).unwrap_or(text.len()));
            let name = name.trim_end_matches(' ');
            names.push(if fold { name.to_ascii_lowercase() } else { name.into() });
            text = rest;
        }
    }
}

/// The first quote that is not doubled. If all are, the last pair counts as a closing quote and an opening one.
fn closing_quote(text: &str) -> Option<usize> {
    let (mut quotes, mut end) = (text.match_indices('"').map(|(at, _)| at), None);
    while let Some(at) = quotes.next() {
        end = Some(at);
        if quotes.next() != Some(at + 1) {
            break;
        }
    }
    end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_as_people_write_it() {
        assert_eq!(items(" 'res.partner' ,, \"a,b\".é\r\n"), ["res.partner", "\"a,b\".é"]);
        assert_eq!(items("é\"b, c"), ["é", "b", "c"]);
    }

    #[test]
    fn items_that_are_not_split_by_commas_are_named() {
        let found = problems("list", "a.b c.d, e;f, \"g h\" . \"i;j\", ! k.*, l\nm");
        assert_eq!(
            found.iter().map(|it| it.split('"').nth(1).unwrap()).collect::<Vec<_>>(),
            ["a.b c.d", "e;f", "l\\nm"]
        );
        assert!(found[0].contains("a space") && found[1].contains("a semicolon"));
    }

    #[test]
    fn an_item_is_read_in_each_likely_way() {
        let read = |item| readings(item).iter().map(|names| names.join("|")).collect::<Vec<_>>();
        assert_eq!(read("Public . *"), ["Public|*", "public|*"]);
        assert_eq!(read("\"Res.Partner\""), ["Res|Partner", "Res.Partner", "res|partner"]);
        assert_eq!(read("\u{a0}b"), ["\u{a0}b"], "in WIN866 that byte is a letter");
        assert_eq!(read("! \"a.b\""), ["a|b", "a.b"]);
        assert_eq!(read("s.\"a\"\"B\""), ["s|a\"B"]);
    }
}
