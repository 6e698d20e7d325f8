//! Structured settings that may hold secrets.

use rowmq_api::Invalid;
use rowmq_manifest::yaml;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

/// YAML or JSON that is not yet decoded. Neither clap nor the decoder of the `--config` file
/// decodes it, because their errors would quote its secrets.
#[derive(Clone, Deserialize)]
#[serde(from = "Value")]
pub(super) struct Section(String);

impl From<String> for Section {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<Value> for Section {
    fn from(value: Value) -> Self {
        Self(value.to_string())
    }
}

impl Section {
    pub fn read<T: DeserializeOwned + Default>(
        key: &str,
        given: Option<Self>,
    ) -> Result<T, Invalid> {
        let Some(Self(text)) = given.filter(|it| !it.0.trim().is_empty()) else {
            return Ok(T::default());
        };
        yaml::from_str(&text).map_err(|Invalid { field, mut reason }| {
            if let (Some(start), Some(end)) = (reason.find('"'), reason.rfind('"')) {
                reason.replace_range(start..=end, "\"…\"");
            }
            let dot = if field.is_empty() || field.starts_with('[') { "" } else { "." };
            Invalid::new(format!("{key}{dot}{field}"), reason)
        })
    }
}
