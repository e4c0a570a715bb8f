//! The columns of a table's shape, and what a command has done to them.

use serde::Deserialize;
use serde_json::{Value, json};

/// An item of a shape's `columns`.
#[derive(Deserialize)]
pub struct Column {
    pub number: i16,
    pub name: String,
    r#type: String,
    /// The type's OID and modifier, which stay when the type is renamed.
    type_id: String,
}

/// The same column in another shape of its table, whose columns are in order.
pub fn find<'a>(columns: &'a [Column], column: &Column) -> Option<&'a Column> {
    columns.binary_search_by_key(&column.number, |it| it.number).ok().map(|at| &columns[at])
}

/// The changes as a `ddl` entry lists them: drops, renames, new types and then additions.
pub fn changes(was: &mut [Column], now: &[Column]) -> Vec<Value> {
    // The columns of a table that has been replaced are numbered as those of its successor.
    was.sort_by_key(|it| it.number);
    let kept = || now.iter().filter_map(|new| Some((find(was, new)?, new)));
    let dropped = was.iter().filter(|old| find(now, old).is_none());
    let renamed = kept().filter(|(old, new)| old.name != new.name);
    let retyped = kept().filter(|(old, new)| old.type_id != new.type_id);
    let added = now.iter().filter(|new| find(was, new).is_none());
    (dropped.map(|old| json!({"change": "drop_column", "column": old.name})))
        .chain(renamed.map(|(old, new)| json!({"change": "rename_column", "from": old.name, "to": new.name})))
        .chain(retyped.map(
            |(old, new)| json!({"change": "retype_column", "column": new.name, "from": old.r#type, "to": new.r#type}),
        ))
        .chain(added.map(|new| json!({"change": "add_column", "column": new.name, "type": new.r#type})))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn columns(items: &[(i16, &str, &str)]) -> Vec<Column> {
        let column = |&(number, name, kind): &(i16, &str, &str)| Column {
            number,
            name: name.into(),
            r#type: kind.into(),
            type_id: kind.into(),
        };
        items.iter().map(column).collect()
    }

    #[test]
    fn a_column_is_followed_by_its_number_and_not_its_name() {
        let mut was = columns(&[(3, "age", "int"), (1, "id", "int"), (2, "pin", "int")]);
        let now = columns(&[(1, "id", "int"), (3, "years", "text"), (4, "pin", "text")]);
        let wanted = json!([
            {"change": "drop_column", "column": "pin"},
            {"change": "rename_column", "from": "age", "to": "years"},
            {"change": "retype_column", "column": "years", "from": "int", "to": "text"},
            {"change": "add_column", "column": "pin", "type": "text"},
        ]);
        assert_eq!(Value::from(changes(&mut was, &now)), wanted);
    }
}
