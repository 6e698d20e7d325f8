//! Opens a connection to one PostgreSQL host: the socket, TLS, and the login.

use std::{env, net::IpAddr, path::PathBuf, sync::Arc};

use bytes::BytesMut;
use percent_encoding::percent_decode_str;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    },
    message::{backend::Message, frontend},
};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use sqlx_core::net::{
    self, Socket, SocketHost, SocketIntoBox, WithSocket,
    tls::{self, CertificateInput, TlsConfig, TlsConnector},
};
use tokio::sync::OnceCell;

use super::{
    Postgres,
    stream::{ServerError, Stream},
};
use crate::{
    Error, Result,
    tls::{Mode, ResolvedTls},
};

/// Where one host is, and how to log in. It has no `Debug`, which would show the password.
#[derive(Clone)]
pub struct Login {
    /// sqlx fills these in from the environment and from `.pgpass`, as PostgreSQL's clients do.
    pub options: PgConnectOptions,
    /// How many statements a connection keeps prepared.
    pub prepared_statements: usize,
    password: String,
    /// The address to connect to, instead of looking up the host's name.
    ip: Option<IpAddr>,
    tls: Arc<ResolvedTls>,
    connector: Arc<OnceCell<TlsConnector>>,
}

impl Login {
    pub fn new(options: PgConnectOptions, tls: Arc<ResolvedTls>) -> Self {
        // sqlx shows these two options only in a URL, and panics if the user or the host does not
        // fit into one.
        let url = options.clone().username("user").socket("/").to_url_lossy();
        let password = percent_decode_str(url.password().unwrap_or_default()).decode_utf8_lossy();
        let ip = url.query_pairs().find(|(name, _)| name == "hostaddr");
        Self {
            options,
            prepared_statements: 0,
            password: password.into_owned(),
            ip: ip.and_then(|(_, ip)| ip.parse().ok()),
            tls,
            connector: Arc::default(),
        }
    }

    pub async fn connect(&self) -> Result<Postgres> {
        let mut stream = Stream::new(self.open_socket().await?);
        self.log_in(&mut stream).await?;
        Ok(Postgres::new(stream, self.prepared_statements))
    }

    fn host(&self) -> &str {
        self.options.get_host().trim_matches(['[', ']'])
    }

    async fn open_socket(&self) -> Result<Box<dyn Socket>> {
        let port = self.options.get_port();
        let host_as_folder = self.host().starts_with('/').then(|| PathBuf::from(self.host()));
        match self.options.get_socket().cloned().or(host_as_folder) {
            Some(folder) => {
                net::connect_uds(folder.join(format!(".s.PGSQL.{port}")), self.clone()).await?
            }
            None => {
                let host = self.ip.map_or(SocketHost::Str(self.host()), SocketHost::from);
                net::connect_tcp(host, port, self.clone()).await?
            }
        }
    }

    async fn start_tls(&self, mut socket: impl Socket) -> Result<Box<dyn Socket>> {
        if self.tls.mode <= Mode::Allow {
            return Ok(Box::new(socket));
        }
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write(&request).await?;
        // Read one byte only. Whatever followed it in clear text would be an attacker's.
        let mut reply = [0];
        socket.read(&mut &mut reply[..]).await?;
        match reply {
            [b'S'] => {
                let connector = self.connector.get_or_try_init(|| self.new_connector()).await?;
                Ok(tls::handshake(socket, self.host(), connector, SocketIntoBox).await?)
            }
            [b'N'] if self.tls.mode == Mode::Prefer => Ok(Box::new(socket)),
            [b'N'] => Err(refused("server does not support TLS")),
            [0] => Err(Error::connection_lost()),
            _ => Err(refused("the server does not speak PostgreSQL's protocol")),
        }
    }

    async fn new_connector(&self) -> Result<TlsConnector> {
        let ResolvedTls { mode, ca, certificate, key } = &*self.tls;
        let input = |pem: &Option<Vec<u8>>, variable| {
            let from_environment = || env::var(variable).ok().map(CertificateInput::from);
            pem.clone().map(CertificateInput::Inline).or_else(from_environment)
        };
        let inputs = [(ca, "PGSSLROOTCERT"), (certificate, "PGSSLCERT"), (key, "PGSSLKEY")];
        let [ca, certificate, key] = inputs.map(|(pem, variable)| input(pem, variable));
        let config = TlsConfig {
            accept_invalid_certs: *mode < Mode::VerifyCa,
            accept_invalid_hostnames: *mode < Mode::VerifyFull,
            root_cert_path: ca.as_ref(),
            client_cert_path: certificate.as_ref(),
            client_key_path: key.as_ref(),
        };
        Ok(tls::connector(config).await?)
    }

    async fn log_in(&self, stream: &mut Stream) -> Result<()> {
        let (options, password) = (&self.options, self.password.as_bytes());
        let user = options.get_username();
        // Poolers refuse start-up parameters that they do not know, so there are no others.
        let parameters = [
            ("user", Some(user)),
            ("database", options.get_database()),
            ("client_encoding", Some("UTF8")),
            ("DateStyle", Some("ISO, MDY")),
            ("TimeZone", Some("UTC")),
            ("application_name", options.get_application_name().or(Some("rowmq"))),
            ("options", options.get_options()),
        ];
        let parameters = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let mut output = BytesMut::new();
        frontend::startup_message(parameters, &mut output)?;
        let mut scram: Option<ScramSha256> = None;
        loop {
            stream.write(&output.split()).await?;
            match (stream.read().await?, &mut scram) {
                (Message::AuthenticationCleartextPassword, None) => {
                    frontend::password_message(password, &mut output)?;
                }
                (Message::AuthenticationMd5Password(challenge), None) => {
                    let hash = md5_hash(user.as_bytes(), password, challenge.salt());
                    frontend::password_message(hash.as_bytes(), &mut output)?;
                }
                (Message::AuthenticationSasl(_), None) => {
                    let started = ScramSha256::new(password, ChannelBinding::unsupported());
                    frontend::sasl_initial_response(SCRAM_SHA_256, started.message(), &mut output)?;
                    scram = Some(started);
                }
                (Message::AuthenticationSaslContinue(challenge), Some(scram)) => {
                    scram.update(challenge.data())?;
                    frontend::sasl_response(scram.message(), &mut output)?;
                }
                (Message::AuthenticationSaslFinal(proof), Some(started)) => {
                    started.finish(proof.data())?;
                    scram = None;
                }
                (Message::ReadyForQuery(_), None) => return Ok(()),
                (Message::ErrorResponse(error), _) => {
                    return Err(refused(&without_values(ServerError::read(&error))));
                }
                (Message::AuthenticationOk, None)
                | (Message::ParameterStatus(_) | Message::BackendKeyData(_), None)
                | (Message::NoticeResponse(_), _) => {}
                _ => return Err(refused("the server's method of authentication is not supported")),
            }
        }
    }
}

impl WithSocket for Login {
    type Output = Result<Box<dyn Socket>>;

    async fn with_socket<S: Socket>(self, socket: S) -> Self::Output {
        self.start_tls(socket).await
    }
}

/// The server's message, unless that message would quote a value from the URL.
fn without_values(error: ServerError) -> String {
    match error.code.as_str() {
        "22023" | "42601" | "42704" => {
            "the server refuses a setting in the URL's options; its own log says which".to_owned()
        }
        _ => error.message,
    }
}

/// Whatever the server's reason, a failure to connect counts as `Unavailable`.
fn refused(reason: &str) -> Error {
    Error::Unavailable(reason.to_owned())
}
