//! The commands that pages show. Each must work as it is for the person who sees it.

use rowmq_api::{Name, Role};
use url::Url;

use crate::request::PageRequest;

/// The broker's URL as the browser reached it. What is not safe on a command line is left out, or
/// replaced by a placeholder.
fn broker_url(request: &PageRequest) -> String {
    let hosts = [request.header("x-forwarded-host"), request.header("host")];
    let host = hosts.into_iter().find(|it| is_plain(it, b".:-")).unwrap_or("HOST:PORT");
    let removed = request.header("x-forwarded-prefix").trim_end_matches('/');
    let own = &request.app.site.path_prefix;
    let prefix = match removed {
        _ if !own.is_empty() => own.clone(),
        _ if removed.starts_with('/') && is_plain(removed, b"/._-") => removed.into(),
        _ => folder_of(request.header("referer"), host).unwrap_or_default(),
    };
    format!("http{}://{host}{prefix}", if request.is_secure() { "s" } else { "" })
}

/// The folder of the page that the browser comes from, if that is on `host`. Every page of the
/// console is in one folder, so this finds a prefix that a proxy has removed without saying so.
fn folder_of(referer: &str, host: &str) -> Option<String> {
    let url = Url::parse(referer).ok().filter(|url| url.authority() == host)?;
    let (folder, _) = url.path().rsplit_once('/')?;
    is_plain(folder, b"/._-").then(|| folder.to_owned())
}

fn is_plain(text: &str, marks: &[u8]) -> bool {
    !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || marks.contains(&it))
}

pub(super) fn cli(request: &PageRequest, command: &str) -> String {
    format!("rowmq {command} --url {}", broker_url(request))
}

/// `body` is empty for a request that has none.
pub(super) fn curl(request: &PageRequest, method: &str, path: &str, body: &str) -> String {
    let token = if request.app.service.has_admin_token() {
        " -H \"Authorization: Bearer $ROWMQ_TOKEN\""
    } else {
        ""
    };
    let body = if body.is_empty() { String::new() } else { format!(" -d '{body}'") };
    format!("curl -X {method} {}/v1/{path}{token}{body}", broker_url(request))
}

/// Leaves out a command that would be refused for anyone but an admin.
pub(super) fn for_admin(request: &PageRequest, command: String) -> String {
    if request.is_admin() { command } else { String::new() }
}

/// The command that gives a user the token for the other commands, if they need one.
pub(super) fn login(request: &PageRequest) -> Option<String> {
    let user = request.person()?.name.as_ref().filter(|_| request.app.service.has_admin_token())?;
    Some(format!("export ROWMQ_TOKEN=$({})", cli(request, &format!("login {user}"))))
}

/// The commands as lines, after that of [`login`].
pub(super) fn script(request: &PageRequest, commands: &[String]) -> String {
    [login(request).as_slice(), commands].concat().join("\n")
}

/// A topic and a group that the person may create.
pub(super) struct Example<'a> {
    request: &'a PageRequest,
    /// A member must name one of their applications.
    application: Option<&'a Name>,
    pub topic: String,
    pub group: String,
}

impl<'a> Example<'a> {
    /// `None` for a viewer, and for a member who has no application.
    pub fn new(request: &'a PageRequest) -> Option<Self> {
        let person = request.person()?;
        let application = match person.role {
            Role::Admin => None,
            Role::Member => Some(person.applications.as_ref()?.first()?),
            _ => return None,
        };
        // Another application may have taken the plain names.
        let [topic, group] = ["orders", "billing"]
            .map(|name| application.map_or_else(|| name.into(), |it| format!("{it}.{name}")));
        Some(Self { request, application, topic, group })
    }

    pub fn create_topic(&self) -> String {
        self.put(&format!("topics/{}", self.topic), None)
    }

    pub fn create_group(&self, topic: &str) -> String {
        let subscriptions = format!(r#""subscriptions": [{{"topic": "{topic}"}}]"#);
        self.put(&format!("groups/{}", self.group), Some(subscriptions))
    }

    pub fn publish(&self, message: &str) -> String {
        curl(self.request, "POST", &format!("topics/{}/messages", self.topic), message)
    }

    fn put(&self, path: &str, field: Option<String>) -> String {
        let application = self.application.map(|it| format!(r#""application": "{it}""#));
        let fields = Vec::from_iter(application.into_iter().chain(field));
        curl(self.request, "PUT", path, &format!("{{{}}}", fields.join(", ")))
    }
}
