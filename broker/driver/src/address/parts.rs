//! Splits a server's URL into its parts.
//!
//! A general URL parser refuses two forms that PostgreSQL's clients take: a list of hosts, and a
//! login with no host.

use percent_encoding::percent_decode_str;

use crate::OpenError;

const MALFORMED: OpenError = OpenError::Url("is malformed, or its password needs percent-encoding");

/// The decoded parts. It has no `Debug`, which would show the password.
#[derive(Default)]
pub(super) struct Parts<'a> {
    pub user: Option<String>,
    pub password: Option<String>,
    /// There is always at least one host.
    pub hosts: Vec<Host>,
    pub database: Option<String>,
    /// The query string, still percent-encoded.
    pub query: &'a str,
}

/// The driver has a default for whatever is absent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Host {
    /// A name, an IP address or the folder of a socket.
    pub name: Option<String>,
    pub port: Option<u16>,
}

impl<'a> Parts<'a> {
    /// Reads what follows the scheme's colon.
    pub fn split(rest: &'a str) -> Result<Self, OpenError> {
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = match location.strip_prefix("//") {
            Some(location) => location.split_once('/').unwrap_or((location, "")),
            None => ("", location.strip_prefix('/').ok_or(MALFORMED)?),
        };
        // An unencoded '/' or '#' in a password would move the rest of the password into parts that
        // are logged.
        if path.contains('@') || rest.contains('#') {
            return Err(MALFORMED);
        }
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        Ok(Self {
            user: decoded(user)?,
            password: decoded(password)?,
            hosts: hosts.split(',').map(Host::parse).collect::<Result<_, _>>()?,
            database: decoded(path.trim_start_matches('/'))?,
            query,
        })
    }
}

impl Host {
    fn parse(text: &str) -> Result<Self, OpenError> {
        // The colons of an IPv6 address are inside brackets.
        let colon = text.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
        let (name, port) = colon.unwrap_or((text, ""));
        if name.contains(':') && !name.starts_with('[') {
            return Err(MALFORMED);
        }
        let port = (!port.is_empty()).then(|| port.parse()).transpose().map_err(|_| MALFORMED)?;
        Ok(Self { name: decoded(name)?, port })
    }
}

fn decoded(text: &str) -> Result<Option<String>, OpenError> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| MALFORMED)?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}
