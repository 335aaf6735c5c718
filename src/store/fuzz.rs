//! Damages a real embedded file.

use proptest::prelude::*;
use proptest::sample::Index;

use super::file::File;
use super::{Change, Error, PAGE};
use crate::revocation::arbitrary::{seeded, session_revoked};
use crate::time::Timestamp;

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn a_damaged_file_is_refused_or_whole(at in any::<Index>(), bit in 0..8_u8, is_cut_short in prop::bool::weighted(0.2)) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let revocations = Vec::from_iter((0..100).map(|number| session_revoked(&format!("{number:03}"), Timestamp::MAX)));
        let change = Change { revocations, ..Change::default() };
        File::open(&path).unwrap().merge(&change, &[], Timestamp::default()).unwrap();
        let mut bytes = std::fs::read(&path).unwrap();
        // Most of the file is unused, and damage there would show nothing.
        let at = *at.get(&Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at] != 0)));
        if is_cut_short { bytes.truncate(at) } else { bytes[at] ^= 1 << bit }
        std::fs::write(&path, bytes).unwrap();

        match File::open(&path) {
            Ok(mut file) => prop_assert_eq!(file.page(None, PAGE).unwrap().0, change.revocations),
            Err(error) => prop_assert!(matches!(error, Error::Lasting(_))),
        }
    }
}
