//! The options of a server's URL. Each is honoured, knowingly ignored, or refused.
//!
//! The drivers never see the URL itself, because they skip the options that they do not know and
//! log their values. No error in this module holds a value.

use url::form_urlencoded;

use super::{
    parts::{Host, Parts},
    schema::Schema,
};
use crate::{
    Dialect,
    tls::{Mode, Tls},
};

const MAX_HOSTS: usize = 8;

/// Options that tune another driver's pool, timeouts or conversions. The broker has its own
/// settings for these.
const IGNORED: &str = "connect_timeout connection_limit pool_timeout socket_timeout loginTimeout \
    max_idle_connection_lifetime max_connection_lifetime statement_cache_size tcpKeepAlive \
    tcpNoDelay characterEncoding useUnicode serverTimezone timezone autoReconnect \
    allowMultiQueries zeroDateTimeBehavior rewriteBatchedStatements";
const IGNORED_BY_POSTGRES: &str = "keepalives keepalives_idle keepalives_interval keepalives_count \
    tcp_user_timeout client_encoding fallback_application_name \
    load_balance_hosts loadBalanceHosts hostRecheckSeconds reWriteBatchedInserts stringtype \
    binaryTransfer defaultRowFetchSize preparedStatementCacheQueries preparedStatementCacheSizeMiB \
    assumeMinServerVersion cancelSignalTimeout loggerLevel pool_max_conns pool_min_conns supa";
const IGNORED_BY_MYSQL: &str = "statement-cache-capacity connectionTimeZone connectionCollation \
    forceConnectionTimeZoneToSession preserveInstants useTimezone useLegacyDatetimeCode \
    useJDBCCompliantTimezoneShift characterSetResults allowPublicKeyRetrieval cachePrepStmts \
    prepStmtCacheSize prepStmtCacheSqlLimit useServerPrepStmts useLocalSessionState useCursorFetch \
    cacheResultSetMetadata cacheServerConfiguration elideSetAutoCommits maintainTimeStats \
    defaultFetchSize tinyInt1isBit nullCatalogMeansCurrent useInformationSchema useAffectedRows \
    useOldAliasMetadataBehavior useCompression autoReconnectForPools failOverReadOnly \
    maxReconnects initialTimeout createDatabaseIfNotExist application_name parseTime loc timeout \
    readTimeout writeTimeout";

/// What a URL asks for. It has no `Debug`, which would show the password.
#[derive(Default)]
pub(super) struct Options {
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    pub hosts: Vec<Host>,
    pub tls: Tls,
    /// Whether a pooler forbids named statements, if the URL says so.
    pub is_pooled: Option<bool>,
    pub needs_primary: bool,
    pub schema: Option<Schema>,
    /// Options that the driver honours, under the driver's names.
    pub driver_params: Vec<(String, String)>,
    /// The lists of the options `host` and `port`.
    host_names: Vec<String>,
    ports: Vec<Option<u16>>,
}

enum OptionError {
    Unknown,
    BadValue,
    /// The text says what to do instead.
    Unsupported(&'static str),
}

impl Options {
    pub fn read(dialect: Dialect, parts: Parts) -> Result<Self, String> {
        let Parts { user, password, hosts, database, query } = parts;
        let mut options = Self { user, password, database, hosts, ..Self::default() };
        let mut follows_password = false;
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let may_show_name = !follows_password && !value.is_empty() && is_word(&name);
            options.apply(dialect, &name, &value).map_err(|it| it.explain(&name, may_show_name))?;
            follows_password |= name.to_ascii_lowercase().contains("password");
        }
        options.merge_hosts()?;
        Ok(options)
    }

    fn apply(&mut self, dialect: Dialect, name: &str, value: &str) -> Result<(), OptionError> {
        let (key, text) = (normalised(name), Some(value.to_owned()));
        match (dialect, key.as_str()) {
            // Like each database's own clients, let these options override the URL's login only on
            // PostgreSQL.
            (Dialect::MySql, "user") => self.user = self.user.take().or(text),
            (Dialect::MySql, "password") => self.password = self.password.take().or(text),
            (_, "user") => self.user = text,
            (_, "password") => self.password = text,
            (_, "dbname") => self.database = text,
            (_, "host") => self.host_names = value.split(',').map(str::to_owned).collect(),
            (_, "port") => {
                let port = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose();
                let ports = value.split(',').map(port).collect::<Result<_, _>>();
                self.ports = ports.map_err(|_| OptionError::BadValue)?;
            }
            (Dialect::Postgres, _) if name.starts_with("options[") && name.ends_with(']') => {
                self.pass_to_driver(name, value);
            }
            _ if is_listed(IGNORED, &key) => {}
            _ if key.contains("ssl") || key.contains("tls") => {
                self.apply_tls(dialect, &key, value)?
            }
            (_, "verifyservercertificate") => {
                self.tls.require_if(parse_flag(value)?, Mode::VerifyCa)
            }
            (_, "trustservercertificate") => self.tls.accepts_any_server = parse_flag(value)?,
            // `--database-ca` arrives as this option.
            (_, "databaseca") => self.tls.database_ca = text,
            (Dialect::Postgres, _) => self.apply_postgres(&key, value)?,
            _ => self.apply_mysql(&key, value)?,
        }
        Ok(())
    }

    fn apply_tls(&mut self, dialect: Dialect, key: &str, value: &str) -> Result<(), OptionError> {
        let (tls, text) = (&mut self.tls, Some(value.to_owned()));
        match (key, normalised(value).as_str()) {
            ("sslmode", mode) => {
                tls.set_explicit_mode(Mode::parse(mode).ok_or(OptionError::BadValue)?)
            }
            ("sslrootcert" | "sslca" | "serversslcert", _) => tls.ca = text,
            ("sslcert", _) => tls.certificate = text,
            ("sslkey", _) => tls.key = text,
            // This password is only for an encrypted key, and encrypted keys are refused.
            ("sslpassword", _) => {}
            ("sslaccept", "strict")
            | ("tls", "true")
            | ("ssl", r#"{"rejectunauthorized":true}"#) => tls.require(Mode::VerifyFull),
            ("sslaccept", "acceptinvalidcerts") | ("tls", "skipverify") => {
                tls.require(Mode::Require);
            }
            ("tls", "preferred") => tls.set_explicit_mode(Mode::Prefer),
            ("sslaccept", _) => return Err(OptionError::BadValue),
            ("ssl" | "usessl" | "tls", _) => match parse_flag(value)? {
                true => tls.ssl_flag_on = true,
                false => tls.ssl_flag_off = dialect == Dialect::MySql,
            },
            ("requiressl", _) => tls.require_if(parse_flag(value)?, Mode::Require),
            ("sslverifycert", _) => tls.require_if(parse_flag(value)?, Mode::VerifyCa),
            ("sslverifyidentity" | "sslverifyservercert", _) => {
                tls.require_if(parse_flag(value)?, Mode::VerifyFull);
            }
            ("sslfactory", "org.postgresql.ssl.nonvalidatingfactory") => {
                tls.accepts_any_server = true;
            }
            ("sslnegotiation", "postgres")
            | ("sslminprotocolversion", "tlsv1" | "tlsv1.1" | "tlsv1.2") => {}
            // The driver speaks TLS 1.2 and 1.3, and cannot be limited to the later one.
            ("enabledtlsprotocols" | "tlsversions", list) if list.contains("tlsv1.2") => {
                tls.require(Mode::Require);
            }
            ("sslcompression" | "sslsni", _) => {}
            ("tlssniservername", _) if dialect == Dialect::MySql => {
                self.pass_to_driver("tls-sni-servername", value);
            }
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    fn apply_postgres(&mut self, key: &str, value: &str) -> Result<(), OptionError> {
        let number = || value.parse::<i64>().map_err(|_| OptionError::BadValue);
        match (key, normalised(value).as_str()) {
            ("applicationname", _) => self.pass_to_driver("application_name", value),
            ("hostaddr" | "options", _) => self.pass_to_driver(key, value),
            ("statementcachecapacity", _) => self.is_pooled = Some(number()? == 0),
            ("preparethreshold", _) if number()? == 0 => self.is_pooled = Some(true),
            ("pgbouncer", _) if parse_flag(value)? => self.is_pooled = Some(true),
            ("preparethreshold" | "pgbouncer", _) => {}
            ("schema", _) => self.schema = Some(Schema::named(value).ok_or(OptionError::BadValue)?),
            ("currentschema" | "searchpath", _) => {
                self.schema = Some(Schema::first_of(value).ok_or(OptionError::BadValue)?);
            }
            ("targetsessionattrs" | "targetservertype", kind) => match kind {
                "readwrite" | "primary" | "master" => self.needs_primary = true,
                "any" | "preferprimary" => {}
                _ => {
                    return Err(OptionError::Unsupported(
                        "a broker writes, so ask for the primary",
                    ));
                }
            },
            ("channelbinding" | "gssencmode", "disable" | "prefer") => {}
            ("channelbinding" | "gssencmode", _) => {
                let remedy = "to be sure of the server, write sslmode=verify-full in its place";
                return Err(OptionError::Unsupported(remedy));
            }
            _ if is_listed(IGNORED_BY_POSTGRES, key) => {}
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    fn apply_mysql(&mut self, key: &str, value: &str) -> Result<(), OptionError> {
        match key {
            "socket" | "unixsocket" | "localsocket" => self.pass_to_driver("socket", value),
            // The driver puts these values into a statement without quoting them.
            "charset" | "collation" if is_word(value) => self.pass_to_driver(key, value),
            "charset" | "collation" => return Err(OptionError::BadValue),
            "schema" | "currentschema" => {
                return Err(OptionError::Unsupported("on MySQL, name the database after the host"));
            }
            _ if is_listed(IGNORED_BY_MYSQL, key) => {}
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    fn pass_to_driver(&mut self, name: &str, value: &str) {
        self.driver_params.push((name.to_owned(), value.to_owned()));
    }

    /// The options `host` and `port` replace what stands before the path.
    fn merge_hosts(&mut self) -> Result<(), String> {
        let mut ports = std::mem::take(&mut self.ports);
        if ports.is_empty() {
            ports = self.hosts.iter().map(|host| host.port).collect();
        }
        let names: Vec<_> = match self.host_names.is_empty() {
            true => self.hosts.drain(..).map(|host| host.name).collect(),
            false => self.host_names.drain(..).map(|it| (!it.is_empty()).then_some(it)).collect(),
        };
        if names.len() > MAX_HOSTS {
            return Err(format!("its URL has more than {MAX_HOSTS} hosts"));
        }
        if ports.len() != 1 && ports.len() != names.len() {
            return Err("its URL needs one port, or one for each host".to_owned());
        }
        let pairs = names.into_iter().zip(ports.into_iter().cycle());
        self.hosts = pairs.map(|(name, port)| Host { name, port }).collect();
        Ok(())
    }
}

impl OptionError {
    /// The error's text. An unknown name is not always shown, because it may be the rest of a
    /// password with a '?' or an '&' in it.
    fn explain(self, name: &str, may_show_name: bool) -> String {
        match self {
            Self::Unknown if may_show_name => {
                format!("its URL has the option {name}, which is not supported; remove it")
            }
            Self::Unknown => "its URL has an option that is not supported, or a password that \
                              needs percent-encoding"
                .to_owned(),
            Self::BadValue => format!("its URL has a bad value for the option {name}"),
            Self::Unsupported(remedy) => {
                format!("its URL has the option {name}, which cannot be honoured; {remedy}")
            }
        }
    }
}

/// Removes case, `-` and `_`, because clients spell one option as `sslMode`, `ssl-mode` and
/// `ssl_mode`.
fn normalised(text: &str) -> String {
    text.chars().filter(|it| !matches!(it, '-' | '_')).map(|it| it.to_ascii_lowercase()).collect()
}

fn is_listed(list: &str, key: &str) -> bool {
    list.split_whitespace().any(|name| normalised(name) == key)
}

fn is_word(text: &str) -> bool {
    text.len() <= 64 && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it))
}

/// JDBC reads an option with no value as true.
fn parse_flag(value: &str) -> Result<bool, OptionError> {
    match value.to_ascii_lowercase().as_str() {
        "" | "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(OptionError::BadValue),
    }
}
