//! The name by which one revocation can be taken back.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::text::sha256;

/// Every entry that one order or one event made bears it, in however many records.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RevocationId([u8; 16]);

impl RevocationId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// The same on every replica and for every retry, so that a retry cannot undo a withdrawal.
    pub fn derived_from(name: &[u8]) -> Self {
        let hash = sha256(name);
        Self(std::array::from_fn(|at| hash[at]))
    }

    /// For a message with no name, which every replica gets and stores. The copies share a `family`.
    pub fn for_copy_of(message: &[u8]) -> Self {
        static THIS_PROCESS: LazyLock<[u8; 4]> = LazyLock::new(rand::random);
        let Self(mut bytes) = Self::random();
        bytes[..8].copy_from_slice(Self::derived_from(message).family());
        bytes[8..12].copy_from_slice(&*THIS_PROCESS);
        Self(bytes)
    }

    pub fn family(&self) -> &[u8] {
        &self.0[..8]
    }

    /// Within a family, which replica made this copy.
    pub fn copier(&self) -> &[u8] {
        &self.0[8..12]
    }
}

impl fmt::Display for RevocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for RevocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a revocation's id is 32 hexadecimal digits; `streamcut revocations` shows it")]
pub struct NotAnId;

impl FromStr for RevocationId {
    type Err = NotAnId;

    fn from_str(text: &str) -> Result<Self, NotAnId> {
        let number = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32 && !text.starts_with('+'));
        number.map(|number| Self(number.to_be_bytes())).ok_or(NotAnId)
    }
}

/// As text in JSON, and as bytes in the deny list.
impl Serialize for RevocationId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() { serializer.collect_str(self) } else { self.0.serialize(serializer) }
    }
}

impl<'de> Deserialize<'de> for RevocationId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
        } else {
            Deserialize::deserialize(deserializer).map(Self)
        }
    }
}
