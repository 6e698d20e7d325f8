//! Secrets in the broker's settings.

use serde::Deserialize;

use crate::Invalid;

/// A value that must not appear in a log or a response.
#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "must be text, or {env: VARIABLE}")]
pub enum Secret {
    Text(String),
    Variable { env: String },
}

impl Secret {
    /// Returns the secret's text. Whitespace is trimmed, because a value from a file ends in a
    /// newline.
    pub fn reveal(&self, field: &str) -> Result<String, Invalid> {
        let text = match self {
            Self::Text(text) => text.clone(),
            Self::Variable { env } => std::env::var(env)
                .map_err(|_| Invalid::new(field, format!("the variable {env} is not set")))?,
        };
        match text.trim() {
            "" => Err(Invalid::new(field, "is empty; give it a value")),
            text => Ok(text.to_owned()),
        }
    }
}
