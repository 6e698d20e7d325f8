//! Finds the line of a field, for error messages.

use serde::{
    Deserializer,
    de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::without_inner_boms;

/// Returns the line of the value at a path such as `spec.subscriptions[1].topic`. If that value is
/// missing, returns the line of its nearest parent.
pub fn line_of(text: &str, document: usize, path: &str) -> Option<usize> {
    let steps: Vec<_> = path.split(['.', '[', ']']).filter(|step| !step.is_empty()).collect();
    let text = without_inner_boms(text);
    let document = serde_yaml::Deserializer::from_str(&text).nth(document)?;
    let error = PathWalker(&steps).deserialize(document).err()?;
    Some(error.location().filter(|_| error.to_string().contains(PathWalker::END))?.line())
}

/// Follows a path and fails at its end, because `serde_yaml` gives a line number only with an
/// error.
struct PathWalker<'a>(&'a [&'a str]);

impl PathWalker<'_> {
    const END: &'static str = "the end of the path";
}

impl<'de> DeserializeSeed<'de> for PathWalker<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for PathWalker<'_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(Self::END)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let [step, rest @ ..] = self.0
            && let Some(key) = map.next_key::<String>()?
        {
            if key == *step {
                return map.next_value_seed(PathWalker(rest));
            }
            map.next_value::<IgnoredAny>()?;
        }
        Err(de::Error::custom(Self::END))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let [step, rest @ ..] = self.0
            && let Ok(index) = step.parse::<usize>()
        {
            (0..index).try_for_each(|_| items.next_element::<IgnoredAny>().map(drop))?;
            items.next_element_seed(PathWalker(rest))?;
        }
        Err(de::Error::custom(Self::END))
    }
}
