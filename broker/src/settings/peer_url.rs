//! The URL at which other brokers reach this broker.

use std::net::SocketAddr;

use anyhow::{Result, ensure};

/// Returns the `given` URL, or else the best guess. A wrong guess does no harm, because a link is
/// used only after its other end has proved which broker it is.
pub(super) fn resolve(
    given: Option<String>,
    advertise: Option<&str>,
    listen: SocketAddr,
    has_tls: bool,
) -> Result<Option<String>> {
    let scheme = if has_tls { "https://" } else { "http://" };
    if let Some(url) = given {
        ensure!(
            url.starts_with(scheme),
            "--peer-url must start with {scheme}, as this broker serves"
        );
        return Ok(Some(url));
    }
    // With another scheme, the advertised URL is that of a proxy which ends or adds TLS.
    let advertised = advertise.filter(|url| url.starts_with(scheme)).map(str::to_owned);
    let is_specific = !listen.ip().is_unspecified() && listen.port() != 0;
    let listening = is_specific.then(|| format!("{scheme}{listen}"));
    Ok(if listen.ip().is_loopback() { advertised.or(listening) } else { listening.or(advertised) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_direct_address_is_announced() {
        let url = |advertise, listen: &str| {
            resolve(None, advertise, listen.parse().unwrap(), false).unwrap().unwrap_or_default()
        };
        assert_eq!(url(Some("http://mq"), "10.0.0.7:1"), "http://10.0.0.7:1");
        assert_eq!(url(Some("http://mq"), "0.0.0.0:1"), "http://mq");
        assert_eq!(url(Some("http://mq"), "127.0.0.1:1"), "http://mq");
        assert_eq!(url(Some("https://mq"), "127.0.0.1:1"), "http://127.0.0.1:1");
        assert_eq!(url(None, "[::]:1"), "");
    }

    #[test]
    fn a_broker_with_tls_is_not_announced_without_it() {
        let listen = "127.0.0.1:1".parse().unwrap();
        assert!(resolve(Some("http://mq".into()), None, listen, true).is_err());
    }
}
