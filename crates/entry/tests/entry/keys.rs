use audit_entry::key::KeyType::{self, Integer, Numeric, Other, Text, Uuid};

const NUMERIC: KeyType = Numeric { scale: None };
const TEXT: KeyType = Text { limit: None };

#[test]
fn a_cast_that_loses_nothing_keeps_the_spelling() {
    let date = Other { id: 1082, modifier: -1 };
    for (from, to) in [
        (Integer, Integer),
        (Integer, NUMERIC),
        (Integer, Text { limit: Some(20) }),
        (Numeric { scale: Some(0) }, Integer),
        (Numeric { scale: Some(2) }, NUMERIC),
        (Text { limit: Some(5) }, Text { limit: Some(9) }),
        (Uuid, TEXT),
        (date, date),
    ] {
        assert!(from.keeps_spelling_as(to), "{from:?} to {to:?}");
    }
}

#[test]
fn a_cast_that_may_round_pad_or_cut_does_not() {
    for (from, to) in [
        (NUMERIC, Integer),
        (Integer, Numeric { scale: Some(2) }),
        (Integer, Numeric { scale: Some(-1) }),
        (Integer, Text { limit: Some(3) }),
        (TEXT, Integer),
        (TEXT, Uuid),
        (TEXT, Text { limit: Some(9) }),
        (Other { id: 1114, modifier: -1 }, Other { id: 1114, modifier: 0 }),
    ] {
        assert!(!from.keeps_spelling_as(to), "{from:?} to {to:?}");
    }
}

#[test]
fn each_cast_of_several_counts() {
    assert!(Integer.keeps_spelling_through(&[NUMERIC, TEXT]));
    assert!(!NUMERIC.keeps_spelling_through(&[Integer, NUMERIC]));
}
