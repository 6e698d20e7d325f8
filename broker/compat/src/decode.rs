//! Reads the JSON of other brokers' clients.

use rowmq_api::{Invalid, Validate};
use serde::{Deserialize, de::DeserializeOwned};

/// Decodes a type that does not implement `Validate`. An error names the field at fault.
pub(crate) fn decode_unchecked<T: DeserializeOwned>(json: &[u8]) -> Result<T, Invalid> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Unchecked<T>(T);

    impl<T> Validate for Unchecked<T> {
        fn validate(&self) -> Result<(), Invalid> {
            Ok(())
        }
    }

    rowmq_api::decode(json).map(|Unchecked(value)| value)
}
