//! Compares an entry of a file with the dead letter that the broker has.

use std::collections::{HashMap, HashSet};

use rowmq_api::{Body, DeadLetter, Invalid, Repair, compact_json};
use serde_json::Value;

use super::file::{Entry, Fields, Place};

/// The digits that a number keeps in a program that reads it as a double.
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
        check_not_rounded(given_json.get(), stored_json.get())?;
        return Ok(given_json.get() != compact_json(stored_json.get()));
    }
    // YAML keeps neither the order of fields nor the spelling of numbers.
    if given.parse::<Value>().ok() == stored.parse::<Value>().ok() {
        return Ok(false);
    }
    let is_inexact = |number: &String| {
        is_long(number) && number.parse::<i64>().is_err() && number.parse::<u64>().is_err()
    };
    if numbers(stored_json.get()).iter().any(is_inexact) {
        let reason = "has a number that is too long for YAML; export with -o json to edit it";
        return Err(Invalid::new("body", reason));
    }
    Ok(true)
}

/// JavaScript and jq 1.6 round each long number that passes through them, such as an id.
fn check_not_rounded(given: &str, stored: &str) -> Result<(), Invalid> {
    let (given, stored) = (numbers(given), numbers(stored));
    let double = |number: &str| number.parse::<f64>().unwrap_or_default();
    let lost = stored.difference(&given).filter(|number| is_long(number));
    let lost: HashMap<_, _> = lost.map(|number| (double(number).to_bits(), number)).collect();
    for new in given.difference(&stored) {
        if let Some(old) = lost.get(&double(new).to_bits())
            && digits(new) != digits(old)
            && digits(new) == digits(&format!("{:e}", double(new)))
        {
            let reason = format!("has {old} rounded to {new}; use a tool that keeps long numbers");
            return Err(Invalid::new("body", reason));
        }
    }
    Ok(())
}

/// The numbers in `json`, as they are written.
fn numbers(json: &str) -> HashSet<String> {
    let unescaped = json.replace(r"\\", "").replace(r#"\""#, "");
    let outside_text = unescaped.split('"').step_by(2);
    let words = outside_text.flat_map(|part| part.split(|it: char| ",:[]{} \t\r\n".contains(it)));
    words.filter(|word| word.parse::<f64>().is_ok()).map(str::to_owned).collect()
}

fn is_long(number: &str) -> bool {
    digits(number).len() > EXACT_DIGITS
}

/// The significant digits of a number.
fn digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}
