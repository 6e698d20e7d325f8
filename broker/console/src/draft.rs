//! What someone has typed into a form and not saved. The broker stores no draft. It travels in the
//! form's fields, through a switch of the language or the theme, and through a sign-in.

use url::form_urlencoded;

/// The hidden field that marks a form with typed values. Its value is tied to the browser and not
/// to the session, so it still shows where a form came from when the session has ended.
pub(crate) const TYPED: &str = "_typed";
/// The hidden field with the link to the page that showed the form.
pub(crate) const PAGE: &str = "_page";
/// The hidden fields that name the form's password fields.
const PASSWORDS: &str = "_passwords";
/// The prefix of the fields in which the sign-in form carries another form's draft.
const CARRIED: &str = "_carried.";
/// Someone who has not signed in may send 16 KiB, of which the sign-in itself needs a part.
const MAX_CARRIED_BYTES: usize = 12 << 10;

pub(crate) type Fields = Vec<(String, String)>;

#[derive(Clone, Default)]
pub(crate) struct Draft {
    pub fields: Fields,
    /// The user has tried to send the form, and must be told that this did nothing.
    pub was_refused: bool,
}

impl Draft {
    /// The draft in a form that was sent. It never has a password.
    pub fn of(form: &[(String, String)]) -> Self {
        let passwords = form.iter().filter(|(name, _)| name == PASSWORDS);
        let mut dropped = vec!["csrf", PAGE, PASSWORDS];
        dropped.extend(passwords.map(|(_, name)| name.as_str()));
        let kept = form.iter().filter(|(name, _)| !dropped.contains(&name.as_str()));
        Self { fields: kept.cloned().collect(), was_refused: false }
    }

    pub fn refused(self) -> Self {
        Self { was_refused: true, ..self }
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// This draft as a part of the sign-in form, or `None` if it is too large for that.
    pub fn for_sign_in(self) -> Option<Self> {
        let renamed = self.fields.into_iter().map(|(name, it)| (format!("{CARRIED}{name}"), it));
        let fields: Fields = renamed.collect();
        // A browser sends each line break as two characters.
        let sent = fields.iter().map(|(name, value)| (name, value.replace('\n', "\r\n")));
        let bytes = form_urlencoded::Serializer::new(String::new()).extend_pairs(sent).finish();
        (bytes.len() <= MAX_CARRIED_BYTES).then_some(Self { fields, was_refused: false })
    }

    /// The fields of a sign-in form that belong to another form.
    pub fn carried(&self) -> impl Iterator<Item = &(String, String)> {
        self.fields.iter().filter(|(name, _)| name.starts_with(CARRIED))
    }

    /// The draft that a sign-in form has carried, if any.
    pub fn after_sign_in(&self) -> Option<Self> {
        let restored = self.carried().map(|(name, it)| (name[CARRIED.len()..].into(), it.clone()));
        let fields: Fields = restored.collect();
        (!fields.is_empty()).then_some(Self { fields, was_refused: true })
    }
}
