//! Puts errors into the words of the command line: its flags, and not the API's fields and routes.

use jiff::Timestamp;
use rowmq_api::{Invalid, TIME, reword};
use rowmq_client::Error;
use serde::de::{DeserializeOwned, IntoDeserializer, value};

/// Words of the API and of Rust's parsers, with those that replace them.
const REPLACEMENTS: [(&str, &str); 5] = [
    ("?force=true", "--force"),
    ("list /v1/transactions", "run `rowmq transactions`"),
    ("invalid digit found in string", "must be a whole number, 0 or more"),
    ("cannot parse integer from empty string", "must be a whole number, 0 or more"),
    ("number too large to fit in target type", "is too large"),
];

/// The text of `error` for someone who has run the program with `arguments`.
pub fn explain(error: &anyhow::Error, arguments: &[String]) -> String {
    let replace = |text: String, (from, to): &(&str, &str)| text.replace(from, to);
    let text = REPLACEMENTS.iter().fold(format!("{error:#}"), replace);
    let Some(field) = error.chain().find_map(field_of) else { return text };
    let flag = flag_of(field);
    if arguments.iter().any(|argument| argument.split('=').next() == Some(&flag)) {
        return text.replacen(&format!("{field}: "), &format!("{flag}: "), 1);
    }
    text
}

fn field_of<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a str> {
    match error.downcast_ref() {
        Some(Error::Invalid(fault)) => Some(&fault.field),
        Some(other) => other.problem()?.field.as_deref(),
        None => error.downcast_ref().map(|fault: &Invalid| fault.field.as_str()),
    }
}

/// `--older-than` for `olderThan`.
fn flag_of(field: &str) -> String {
    field.chars().fold("--".to_owned(), |mut flag, letter| {
        flag.extend(letter.is_ascii_uppercase().then_some('-'));
        flag.push(letter.to_ascii_lowercase());
        flag
    })
}

/// Parses an argument that is a time.
pub fn time(text: &str) -> Result<Timestamp, String> {
    text.parse().map_err(|_| format!("must be {TIME}"))
}

/// Parses an argument that is an enum's value, as the API spells it.
pub fn variant<T: DeserializeOwned>(text: &str) -> Result<T, Invalid> {
    T::deserialize(text.into_deserializer())
        .map_err(|error: value::Error| reword("", &error.to_string()))
}
