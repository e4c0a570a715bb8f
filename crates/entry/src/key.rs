//! Whether a key keeps its text after a cast, as `7` does not in `numeric(5,2)`. A record's history is found by it.

/// The type of a key's column, beneath any domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Integer,
    Numeric { scale: Option<i32> },
    Text { limit: Option<i32> },
    Uuid,
    Other { id: u32, modifier: i32 },
}

impl KeyType {
    /// Whether each value either keeps its text in the other type, or is refused by it.
    pub fn keeps_spelling_as(self, other: Self) -> bool {
        use KeyType::{Integer, Numeric, Text, Uuid};
        match (self, other) {
            (Integer, Numeric { scale: Some(0) }) | (Integer | Numeric { .. }, Numeric { scale: None }) => true,
            (Numeric { scale: Some(scale) }, Integer) => scale <= 0,
            (Integer | Numeric { .. } | Uuid | Text { .. }, Text { limit: None }) => true,
            // A cast to a shorter text cuts it, and even an assignment drops its last spaces.
            (Text { limit: Some(old) }, Text { limit: Some(new) }) => new >= old,
            (Integer, Text { limit: Some(limit) }) => limit >= "-9223372036854775808".len() as i32,
            (Uuid, Text { limit: Some(limit) }) => limit >= 36,
            _ => self == other,
        }
    }

    /// Whether each value keeps its text through a series of casts.
    pub fn keeps_spelling_through(self, casts: &[Self]) -> bool {
        std::iter::once(&self).chain(casts).zip(casts).all(|(from, &to)| from.keeps_spelling_as(to))
    }
}
