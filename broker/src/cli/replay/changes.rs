//! Compares an entry of a file with the dead letter that the broker has.

use rowmq_api::{Body, DeadLetter, Invalid, Repair, compact_json};
use serde_json::Value;

use super::file::{Entry, Fields, Place};

/// The digits that a number keeps when it passes through YAML.
const EXACT_DIGITS: usize = 15;

/// The repair that makes `letter` what `entry` says. It has only what differs, so a body that was
/// not edited stays the same byte for byte.
pub fn repair(entry: &Entry, letter: &DeadLetter) -> Result<Repair, Invalid> {
    let Fields { topic, key, tag, published_at, dead_at, attempts, reason, .. } = &entry.fields;
    // An export leaves out empty fields. So in an entry that has all others, a missing one was
    // removed. In a shortened entry, it is meant to stay.
    let is_whole =
        topic.is_some() && published_at.is_some() && dead_at.is_some() && attempts.is_some();
    let text_differs =
        |given: &Option<String>, stored| (is_whole || given.is_some()) && given != stored;
    for (field, differs) in [
        ("topic", topic.as_ref().is_some_and(|it| *it != letter.topic)),
        ("key", text_differs(key, &letter.key)),
        ("tag", text_differs(tag, &letter.tag)),
        ("publishedAt", published_at.is_some_and(|it| it != letter.published_at)),
        ("attempts", attempts.is_some_and(|it| it != letter.attempts)),
        ("reason", reason.is_some() && *reason != letter.reason),
    ] {
        if differs {
            let reason =
                "differs from the dead letter's, but only the body and the headers can change";
            return Err(Invalid::new(field, reason));
        }
    }
    if is_whole && entry.repair.body.is_none() {
        return Err(Invalid::new("body", r#"is missing; write "" for an empty one"#));
    }
    let headers = entry.repair.headers.clone().or_else(|| is_whole.then(Default::default));
    let body = match &entry.repair.body {
        Some(body) if is_edited(body, &letter.body, entry.place)? => Some(body.clone()),
        _ => None,
    };
    Ok(Repair::new(letter.id, body, headers.filter(|headers| *headers != letter.headers)))
}

fn is_edited(given: &Body, stored: &Body, place: Place) -> Result<bool, Invalid> {
    let (Body::Json(given_json), Body::Json(stored_json)) = (given, stored) else {
        return Ok(given != stored);
    };
    if matches!(place, Place::Json { .. }) {
        return Ok(given_json.get() != compact_json(stored_json.get()));
    }
    // YAML keeps neither the order of fields nor the spelling of numbers.
    if given.parse::<Value>().ok() == stored.parse::<Value>().ok() {
        return Ok(false);
    }
    if has_inexact_number(stored_json.get()) {
        let reason = "has a number that is too long for YAML; export with -o json to edit it";
        return Err(Invalid::new("body", reason));
    }
    Ok(true)
}

fn has_inexact_number(json: &str) -> bool {
    let unescaped = json.replace(r"\\", "").replace(r#"\""#, "");
    let outside_text = unescaped.split('"').step_by(2);
    let mut numbers =
        outside_text.flat_map(|part| part.split(|it| !matches!(it, '0'..='9' | '.' | '-')));
    numbers.any(|number| {
        number.bytes().filter(u8::is_ascii_digit).count() > EXACT_DIGITS
            && number.parse::<i64>().is_err()
            && number.parse::<u64>().is_err()
    })
}
