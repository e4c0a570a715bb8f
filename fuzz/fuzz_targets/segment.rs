//! No bytes make the segment decoder panic, and a segment that it reads is the same once it is written again.
#![no_main]

use audit_store::Utf8;
use audit_store::index::Summary;
use audit_store::segment::Segment;

fn lines(segment: &Segment) -> Vec<u8> {
    let mut text = Vec::new();
    (0..segment.len()).for_each(|at| segment.read(at, |entry| entry.write_line::<Utf8>(&mut text)));
    text
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [count, secrets, rest @ ..] = input else { return };
    let count = usize::from(count % 40) + 1;
    // Chance would never make a zstd frame, so the input is also tried as the columns inside one.
    let (secrets, columns) = rest.split_at(usize::from(secrets % 127).min(rest.len()));
    let hashes = vec![7; 32 * (2 + count.div_ceil(16))];
    let frame = zstd::bulk::compress(columns, 1).expect("memory");
    let framed = [&[1, 1], &hashes[..], &[secrets.len() as u8 + 1], secrets, &frame].concat();
    for segment in [rest, &framed].into_iter().filter_map(|bytes| Segment::decode(1, count as i64, bytes)) {
        std::hint::black_box((Summary::of(&segment), segment.rewritten(2, |seq| seq % 2 == 0)));
        let again = Segment::decode(1, count as i64, &segment.encode()).expect("what was written can be read");
        assert!(lines(&again) == lines(&segment));
    }
});
