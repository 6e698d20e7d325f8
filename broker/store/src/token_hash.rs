//! The hash by which a request names its token.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Objects, Token, catalog::objects::Key};

/// The SHA-256 of a token's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    /// Reads the form that a token's spec has.
    pub fn from_hex(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }
}

impl Objects<Token> {
    pub fn with_hash(&self, hash: &TokenHash) -> Option<&Arc<Token>> {
        let mut digits = [0; 64];
        hex::encode_to_slice(hash.0, &mut digits).ok()?;
        self.with(Key::Hash, str::from_utf8(&digits).ok()?).next()
    }
}
