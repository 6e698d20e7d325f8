//! A form as a browser without JavaScript reads it from a page, and sends it.

use super::*;

#[derive(Clone)]
pub struct Sheet {
    html: String,
    action: String,
    fields: Vec<(String, String)>,
}

fn unescape(html: &str) -> String {
    [("&#34;", "\""), ("&#39;", "'"), ("&#60;", "<"), ("&#62;", ">"), ("&#38;", "&")]
        .iter()
        .fold(html.into(), |text: String, (entity, sign)| text.replace(entity, sign))
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    let (_, rest) = tag.split('>').next()?.split_once(&format!(" {name}=\""))?;
    rest.split('"').next().map(unescape)
}

impl Shown {
    /// The page's last form that is sent with POST.
    pub fn sheet(&self) -> Sheet {
        let is_post = |form: &&str| attribute(form, "method").is_some();
        let form = self.html.rsplit("<form").find(is_post).expect("a form");
        let mut sheet = Sheet {
            html: self.html.clone(),
            action: attribute(form, "action").unwrap(),
            fields: Vec::new(),
        };
        let mut select = String::new();
        for tag in form.split("</form>").next().unwrap().split('<') {
            let (name, value) = (attribute(tag, "name"), attribute(tag, "value"));
            let (start, content) = tag.split_once('>').unwrap_or((tag, ""));
            match (start.split(' ').next().unwrap(), attribute(tag, "type").as_deref()) {
                ("input", Some("checkbox")) if !start.ends_with(" checked") => {}
                ("input", Some("checkbox")) => {
                    sheet.fields.push((name.unwrap(), value.unwrap_or("on".into())));
                }
                ("input", Some("hidden")) => sheet.fields.push((name.unwrap(), value.unwrap())),
                ("input", _) => {
                    let line = value.unwrap_or_default().replace(['\r', '\n'], "");
                    sheet.fields.push((name.unwrap(), line));
                }
                ("textarea", _) => sheet.fields.push((name.unwrap(), unescape(&content[1..]))),
                ("select", _) => select = name.unwrap(),
                ("option", _) if start.ends_with(" selected") || sheet.get(&select).is_none() => {
                    sheet = sheet.with(&select, &value.unwrap());
                }
                _ => {}
            }
        }
        sheet
    }

    /// The error that is shown at a field.
    #[track_caller]
    pub fn error_at(&self, name: &str) -> String {
        let (_, rest) = self.html.split_once(&format!(" name=\"{name}\"")).expect("the field");
        let label = rest.split("</label>").next().unwrap();
        let (_, error) = label.split_once("role=\"alert\">").unwrap_or_else(|| {
            panic!("no error at {name}: {}", self.html);
        });
        unescape(error.split('<').next().unwrap())
    }
}

impl Sheet {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|(it, _)| it == name).map(|(_, value)| value.as_str())
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.fields.retain(|(it, _)| it != name);
        self.fields.push((name.into(), value.into()));
        self
    }

    /// Ticks the first checkbox of this name.
    pub fn ticked(self, name: &str) -> Self {
        let (_, rest) = self.html.split_once(&format!("checkbox\" name=\"{name}\"")).expect(name);
        let value = attribute(rest, "value").unwrap_or("on".into());
        self.with(name, &value)
    }

    pub fn request(&self, visitor: &Visitor) -> reqwest::RequestBuilder {
        self.request_to(visitor, &self.action)
    }

    pub async fn send(&self, visitor: &mut Visitor) -> Shown {
        visitor.send(self.request(visitor)).await
    }

    /// Sends the form by another button than its own.
    pub async fn press(&self, label: &str, visitor: &mut Visitor) -> Shown {
        let (before, _) = self.html.split_once(&format!(">{label}</button>")).expect(label);
        let action = attribute(before.rsplit('<').next().unwrap(), "formaction").unwrap();
        visitor.send(self.request_to(visitor, &action)).await
    }

    fn request_to(&self, visitor: &Visitor, action: &str) -> reqwest::RequestBuilder {
        let mut encoded = reqwest::Url::parse(&visitor.url).unwrap();
        for (name, value) in &self.fields {
            let value = value.replace("\r\n", "\n").replace('\n', "\r\n");
            encoded.query_pairs_mut().append_pair(name, &value);
        }
        visitor.request(Method::POST, action).body(encoded.query().unwrap().to_owned())
    }
}

impl Visitor {
    pub async fn open(&mut self, page: &str) -> Sheet {
        let shown = self.get(page).await;
        shown.assert_shows(200, "<form");
        shown.sheet()
    }
}
