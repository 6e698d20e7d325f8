//! What a page is made of. These hold plain text only; the templates escape all of it.

mod chart;
mod form;
pub(crate) mod format;
mod table;

use url::form_urlencoded;

pub(crate) use self::{
    chart::{Chart, Share},
    form::{Field, Form, Input},
    table::{Bulk, Cell, Item, Look, Table},
};

pub(crate) struct Page {
    pub status: u16,
    pub title: String,
    /// The section of the navigation that it belongs to.
    pub section: &'static str,
    /// Beside the title.
    pub badges: Vec<Item>,
    pub lead: String,
    pub actions: Vec<Item>,
    /// The browser fetches the blocks again every few seconds.
    pub is_live: bool,
    pub blocks: Vec<Block>,
}

pub(crate) enum Block {
    Notice(Tone, String),
    Stats(Vec<Stat>),
    /// A heading, and links of which the one that is not a link is the present choice.
    Choices(String, Vec<Item>),
    Charts(Vec<Chart>),
    Shares(String, Vec<Share>),
    Table(Table),
    Facts(String, Vec<(String, Cell)>),
    Code(Code),
    Form(Form),
    Timeline(String, Vec<Event>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tone {
    #[default]
    Plain,
    Info,
    Good,
    Warning,
    Bad,
}

impl Tone {
    pub fn class(&self) -> &'static str {
        ["plain", "info", "good", "warning", "bad"][*self as usize]
    }

    /// Plain while there is nothing.
    pub fn when(self, count: i64) -> Self {
        if count > 0 { self } else { Self::Plain }
    }
}

pub(crate) struct Stat {
    pub label: &'static str,
    pub value: String,
    pub link: Option<String>,
    pub tone: Tone,
}

impl Stat {
    pub fn new(label: &'static str, count: impl TryInto<i64>) -> Self {
        Self::text(label, format::count(count))
    }

    pub fn text(label: &'static str, value: String) -> Self {
        Self { label, value, link: None, tone: Tone::Plain }
    }

    pub fn link(self, link: String) -> Self {
        Self { link: Some(link), ..self }
    }

    /// Stands out unless it is 0.
    pub fn alarming(self, tone: Tone) -> Self {
        Self { tone: tone.when((self.value != "0").into()), ..self }
    }
}

/// Text to read as it is, or to copy.
#[derive(Default)]
pub(crate) struct Code {
    pub title: String,
    pub note: String,
    pub text: String,
    pub is_folded: bool,
}

impl Code {
    pub fn block(title: &str, note: impl Into<String>, text: impl Into<String>) -> Block {
        Block::Code(Self {
            title: title.into(),
            note: note.into(),
            text: text.into(),
            is_folded: false,
        })
    }
}

pub(crate) struct Event {
    pub time: String,
    pub tone: Tone,
    pub title: String,
    pub by: String,
    pub note: String,
}

impl Page {
    pub fn new(section: &'static str, title: impl ToString) -> Self {
        let (badges, lead, actions, is_live, blocks) = Default::default();
        Self {
            status: 200,
            title: title.to_string(),
            section,
            badges,
            lead,
            actions,
            is_live,
            blocks,
        }
    }

    pub fn live(self) -> Self {
        Self { is_live: true, ..self }
    }

    pub fn with(mut self, block: impl Into<Block>) -> Self {
        self.add(block);
        self
    }

    pub fn add(&mut self, block: impl Into<Block>) {
        self.blocks.push(block.into());
    }
}

impl From<Table> for Block {
    fn from(table: Table) -> Self {
        Self::Table(table)
    }
}

impl From<Form> for Block {
    fn from(form: Form) -> Self {
        Self::Form(form)
    }
}

/// A relative link to a page. Empty values are left out.
pub(crate) fn link<'a>(
    page: &str,
    query: impl IntoIterator<Item = (&'a str, impl ToString)>,
) -> String {
    let pairs = query.into_iter().map(|(name, value)| (name, value.to_string()));
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs.filter(|(_, value)| !value.is_empty()))
        .finish();
    format!("./{page}{}{query}", if query.is_empty() { "" } else { "?" })
}

/// The link to a page about one object.
pub(crate) fn about(page: &str, name: &str) -> String {
    link(page, [("name", name)])
}
