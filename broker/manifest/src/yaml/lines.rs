//! Finding the line of a field, for errors.

use serde::{
    Deserializer,
    de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::without_marks;

/// The line of the value at a path such as `spec.subscriptions[1].topic`, or of the nearest around it.
pub fn line_of(text: &str, document: usize, path: &str) -> Option<usize> {
    let steps: Vec<_> = path.split(['.', '[', ']']).filter(|step| !step.is_empty()).collect();
    let text = without_marks(text);
    let document = serde_yaml::Deserializer::from_str(&text).nth(document)?;
    let error = Descent(&steps).deserialize(document).err()?;
    Some(error.location().filter(|_| error.to_string().contains(Descent::END))?.line())
}

/// Follows a path and fails where it ends, because `serde_yaml` tells only the line of an error.
struct Descent<'a>(&'a [&'a str]);

impl Descent<'_> {
    const END: &'static str = "the end of the path";
}

impl<'de> DeserializeSeed<'de> for Descent<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Descent<'_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(Self::END)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let [step, rest @ ..] = self.0
            && let Some(key) = map.next_key::<String>()?
        {
            if key == *step {
                return map.next_value_seed(Descent(rest));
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
            items.next_element_seed(Descent(rest))?;
        }
        Err(de::Error::custom(Self::END))
    }
}
