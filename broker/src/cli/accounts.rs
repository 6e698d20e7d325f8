//! `rowmq application`, `user`, `login`, `logout` and `password`

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::Context;
use rowmq_api::{ApplicationSpec, Name, Password, PasswordChange, Role, SignIn, UserSpec, limits};

use super::{
    connection::Connection,
    output::{note, print},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Declare an application, or replace what is known of it
    Application {
        name: Name,
        #[arg(long)]
        owner: Option<String>,
        #[arg(long)]
        description: Option<String>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Create a user, or replace what they may do
    User {
        name: Name,
        /// Let them do everything
        #[arg(long)]
        admin: bool,
        /// Let them see metrics, stats and lists, but no content of messages, and change nothing
        #[arg(long, conflicts_with = "admin")]
        viewer: bool,
        /// The applications of a member
        #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "admin")]
        applications: Vec<Name>,
        /// Read a password from standard input, which a new user needs
        #[arg(long)]
        password_stdin: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Read a user's password, and print a session's token for ROWMQ_TOKEN
    Login {
        user: Name,
        /// Make it last 30 days instead of 12 hours
        #[arg(long)]
        remember: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// End the session whose token is given
    Logout(Connection),
    /// Read the present password and a new one, and change it
    Password(Connection),
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Application { name, owner, description, connection } => {
                let mut spec = ApplicationSpec::default();
                spec.owner = owner;
                spec.description = description;
                connection.client()?.put_application(&name, &spec).await?;
                print(format_args!("application/{name} saved"))
            }
            Self::User { name, admin, viewer, applications, password_stdin, connection } => {
                let mut spec = UserSpec::default();
                spec.role = match (admin, viewer) {
                    (true, _) => Role::Admin,
                    (_, true) => Role::Viewer,
                    _ => Role::Member,
                };
                spec.applications = applications;
                spec.password =
                    password_stdin.then(|| read_password("Password").map(Password)).transpose()?;
                let client = connection.client()?;
                // A set-up script may create its users first, so this is no error.
                let known = client.applications().await?;
                for unknown in spec
                    .applications
                    .iter()
                    .filter(|it| known.iter().all(|known| known.name != **it))
                {
                    note(format_args!("application {unknown} is not declared; check its spelling"));
                }
                client.put_user(&name, &spec).await?;
                print(format_args!("user/{name} saved"))
            }
            Self::Login { user, remember, connection } => {
                let mut request = SignIn::new(user, read_password("Password")?);
                request.remember = remember;
                print(connection.client()?.sign_in(&request).await?.token.0)
            }
            Self::Logout(connection) => Ok(connection.client()?.sign_out().await?),
            Self::Password(connection) => {
                let change = PasswordChange::new(
                    read_password("Present password")?,
                    read_password("New password")?,
                );
                connection.client()?.change_password(&change).await?;
                print("password changed; log in again")
            }
        }
    }
}

/// Reads a password from standard input, without echo on a terminal. A password is never an
/// argument, because arguments show in process lists.
fn read_password(prompt: &str) -> anyhow::Result<String> {
    let terminal = console::Term::stderr();
    let mut line = String::new();
    if io::stdin().is_terminal() && terminal.is_term() {
        terminal.write_str(&format!("{prompt}: "))?;
        return Ok(terminal.read_secure_line()?);
    }
    let mut input = io::stdin().lock().take(2 * limits::KEY_BYTES as u64);
    input.read_line(&mut line).context("cannot read the password from standard input")?;
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}
