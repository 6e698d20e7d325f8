//! The TLS mode and files that a URL asks for, with the checks and error texts that the drivers
//! lack.

use std::{fs::File, io::Read};

use base64::{Engine, prelude::BASE64_STANDARD};
use rustls::RootCertStore;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// As the name of an authority, this stands for the system's roots.
const SYSTEM: &str = "system";

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    /// Reads any client's word for a mode.
    pub fn parse(word: &str) -> Option<Self> {
        Some(match word.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "disable" | "disabled" => Self::Disable,
            "allow" => Self::Allow,
            "prefer" | "preferred" => Self::Prefer,
            "require" | "required" | "trust" | "noverify" => Self::Require,
            "verifyca" => Self::VerifyCa,
            "verifyfull" | "verifyidentity" => Self::VerifyFull,
            _ => return None,
        })
    }
}

/// A URL's TLS options. Where they disagree, the strongest mode applies.
#[derive(Default)]
pub(crate) struct Tls {
    /// The mode that an option such as `sslmode` names.
    pub explicit_mode: Option<Mode>,
    /// The weakest mode that the other options allow.
    min_mode: Option<Mode>,
    /// `ssl=true`, which turns verification on in some clients and not in others.
    pub ssl_flag_on: bool,
    /// `useSSL=false`, which any other option about TLS overrules.
    pub ssl_flag_off: bool,
    /// Turns the verification that `ssl=true` implies off again.
    pub accepts_any_server: bool,
    /// The file of the certificate authority.
    pub ca: Option<String>,
    /// The file of `--database-ca`.
    pub database_ca: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
}

/// The mode, and the contents of the files in PEM form.
pub struct ResolvedTls {
    pub mode: Mode,
    pub ca: Option<Vec<u8>>,
    pub certificate: Option<Vec<u8>>,
    pub key: Option<Vec<u8>>,
}

impl Tls {
    pub fn set_explicit_mode(&mut self, mode: Mode) {
        self.explicit_mode = self.explicit_mode.max(Some(mode));
    }

    pub fn require(&mut self, mode: Mode) {
        self.min_mode = self.min_mode.max(Some(mode));
    }

    pub fn require_if(&mut self, is_asked: bool, mode: Mode) {
        self.min_mode = self.min_mode.max(is_asked.then_some(mode));
    }

    /// `ssl_flag_verifies` says whether `ssl=true` means verification to the URL's usual client.
    pub fn mode(&self, ssl_flag_verifies: bool) -> Result<Mode, String> {
        let is_lenient = self.accepts_any_server || self.explicit_mode >= Some(Mode::Require);
        let flag_mode = self.ssl_flag_on.then_some(match ssl_flag_verifies && !is_lenient {
            true => Mode::VerifyFull,
            false => Mode::Require,
        });
        let asked = self.explicit_mode.max(self.min_mode).max(flag_mode);
        Ok(match (asked, &self.database_ca, self.ca.as_deref()) {
            (Some(Mode::Disable), Some(_), _) => {
                return Err("--database-ca comes with a URL that disables TLS; keep one".to_owned());
            }
            (Some(mode @ Mode::Disable), ..) | (Some(mode @ Mode::VerifyCa), Some(_), _) => mode,
            // Anybody can get a certificate from the system's roots, so the name must be checked.
            (_, Some(_), _) | (_, _, Some(SYSTEM)) => Mode::VerifyFull,
            // The drivers would ignore an authority unless the mode verifies.
            (_, _, Some(_)) => asked.unwrap_or(Mode::VerifyCa).max(Mode::VerifyCa),
            (Some(mode), ..) => mode,
            _ if self.certificate.is_some() => Mode::Require,
            _ if self.ssl_flag_off => Mode::Disable,
            _ => Mode::Prefer,
        })
    }

    /// Decides the mode and reads the files. A driver's error would not say which file is wrong.
    pub fn resolve(mut self, ssl_flag_verifies: bool) -> Result<ResolvedTls, String> {
        // Prisma gives the authority as `sslcert`. A client's certificate comes with a key.
        if self.key.is_none() && self.ca.is_none() {
            self.ca = self.certificate.take();
        }
        let mode = self.mode(ssl_flag_verifies)?;
        let read = |what, path: Option<String>| {
            path.filter(|_| mode != Mode::Disable).map(|path| read_pem(what, &path)).transpose()
        };
        let ca = match self.database_ca.or(self.ca) {
            Some(name) if name == SYSTEM && mode != Mode::Disable => Some(system_roots()?),
            path => read("the authority's file", path)?,
        };
        let certificate = read("the file of sslcert", self.certificate)?;
        Ok(ResolvedTls { mode, ca, certificate, key: read("the file of sslkey", self.key)? })
    }
}

/// Reads a PEM file. No error shows the path, because people paste the key itself in its place.
fn read_pem(what: &str, path: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {what}: {error}"))?;
    let text = String::from_utf8_lossy(&bytes);
    if !text.contains("-----BEGIN ") {
        return Err(format!("{what} is not in PEM form"));
    }
    if text.contains("-----BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!("{what} is encrypted; decrypt it with openssl pkey"));
    }
    Ok(bytes)
}

/// The system's root certificates as PEM. A root that the drivers cannot read is left out, because
/// they would fail on it.
fn system_roots() -> Result<Vec<u8>, String> {
    let mut pem = String::new();
    for root in rustls_native_certs::load_native_certs().certs {
        if RootCertStore::empty().add(root.clone()).is_ok() {
            let body = BASE64_STANDARD.encode(&root);
            pem += &format!("-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n");
        }
    }
    if pem.is_empty() {
        return Err("the system has no root certificates; set SSL_CERT_FILE".to_owned());
    }
    Ok(pem.into_bytes())
}

/// Adds the remedy to the reason for a failed handshake, which the drivers pass on only as text.
pub(crate) fn with_remedy(reason: String) -> String {
    let remedy = if reason.contains("UnknownIssuer") || reason.contains("BadSignature") {
        "give the authority that signed the database's certificate as --database-ca"
    } else if reason.contains("not valid for name") {
        "use a host name that is in the database's certificate"
    } else if reason.contains("UnsupportedCertVersion") {
        "the database's certificate is of X.509 version 1; issue it again with a subjectAltName, \
         which makes it version 3"
    } else if reason.contains("CaUsedAsEndEntity") {
        "the database's certificate is marked as an authority; issue it again with \
         basicConstraints=CA:FALSE, or use sslmode=require and no authority to encrypt unchecked"
    } else {
        return reason;
    };
    format!("{reason}; {remedy}")
}
