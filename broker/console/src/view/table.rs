//! Tables, and the small things in their cells.

use jiff::Timestamp;

use super::{Tone, format};

#[derive(Default)]
pub(crate) struct Table {
    pub title: String,
    pub note: String,
    pub actions: Vec<Item>,
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<Cell>>,
    /// What to say instead of an empty table, and a command that fills it.
    pub empty: (String, String),
    pub footer: Vec<Item>,
    /// The link to more rows, which the browser adds below these.
    pub more: Option<String>,
    pub bulk: Option<Bulk>,
}

/// Buttons that act on the ticked rows.
pub(crate) struct Bulk {
    pub page: &'static str,
    pub label: &'static str,
    pub fields: Vec<(&'static str, String)>,
    /// Each with its value for the field `action`.
    pub buttons: Vec<(&'static str, &'static str)>,
}

impl Table {
    pub fn new<const N: usize>(
        title: &str,
        headings: [&'static str; N],
        rows: impl IntoIterator<Item = [Cell; N]>,
    ) -> Self {
        let rows = rows.into_iter().map(Vec::from).collect();
        Self { title: title.into(), headings: headings.into(), rows, ..Self::default() }
    }

    pub fn or_else(self, text: &str, command: impl Into<String>) -> Self {
        Self { empty: (text.into(), command.into()), ..self }
    }

    /// A column of numbers is aligned to the right.
    pub fn class_of(&self, column: &usize) -> &'static str {
        let mut items = self.rows.iter().filter_map(|row| row.get(*column)?.0.first());
        match items.next().map(|item| &item.look) {
            Some(Look::Number) => "number",
            Some(Look::Prose) => "prose",
            _ => "",
        }
    }
}

#[derive(Default)]
pub(crate) struct Cell(pub Vec<Item>);

#[derive(Clone)]
pub(crate) struct Item {
    pub text: String,
    pub look: Look,
    pub tone: Tone,
    pub link: Option<String>,
    /// Shown when it is pointed at.
    pub hint: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Look {
    Text,
    /// Text that may be long, and wraps.
    Prose,
    Code,
    Number,
    Badge,
    Button,
    /// A button that posts to its link.
    Action,
    /// A box whose text goes into the table's [`Bulk`] as an `id`.
    Tick,
}

impl Item {
    pub fn new(look: Look, text: impl ToString) -> Self {
        Self { text: text.to_string(), look, tone: Tone::Plain, link: None, hint: String::new() }
    }

    pub fn text(text: impl ToString) -> Self {
        Self::new(Look::Text, text)
    }

    pub fn prose(text: impl ToString) -> Self {
        Self::new(Look::Prose, text)
    }

    pub fn code(text: impl ToString) -> Self {
        Self::new(Look::Code, text)
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::new(Look::Number, format::count(count))
    }

    pub fn badge(tone: Tone, text: impl ToString) -> Self {
        Self::new(Look::Badge, text).tone(tone)
    }

    pub fn button(text: impl ToString, link: String) -> Self {
        Self::new(Look::Button, text).link(link)
    }

    pub fn action(text: impl ToString, link: String) -> Self {
        Self::new(Look::Action, text).link(link)
    }

    pub fn time(time: Timestamp) -> Self {
        Self { hint: format::relative(time), ..Self::text(format::time(time)) }
    }

    pub fn ago(time: Timestamp) -> Self {
        Self { hint: format::time(time) + " UTC", ..Self::text(format::relative(time)) }
    }

    pub fn link(self, link: String) -> Self {
        Self { link: Some(link), ..self }
    }

    pub fn tone(self, tone: Tone) -> Self {
        Self { tone, ..self }
    }

    pub fn class(&self) -> String {
        let look = match self.look {
            Look::Code => "code",
            Look::Badge => "badge",
            Look::Button | Look::Action => "button",
            _ => "text",
        };
        format!("{look} {}", self.tone.class())
    }

    pub fn cell(self) -> Cell {
        Cell(vec![self])
    }
}

impl Cell {
    /// Empty without a value.
    pub fn of(value: Option<impl ToString>) -> Self {
        value.into_iter().map(Item::text).collect()
    }
}

impl FromIterator<Item> for Cell {
    fn from_iter<Items: IntoIterator<Item = Item>>(items: Items) -> Self {
        Self(Vec::from_iter(items))
    }
}
