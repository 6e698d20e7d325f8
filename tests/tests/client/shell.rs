//! Runs the `rowmq` program as a user would.

use std::{
    fs::{self, File},
    process::{Command, Output},
};

use rowmq_tests::{Broker, output, rowmq, temp_dir};

#[derive(Clone)]
pub struct Shell {
    variables: Vec<(&'static str, String)>,
    input: Vec<u8>,
}

impl Shell {
    pub fn at(broker: &Broker) -> Self {
        Self { variables: vec![("ROWMQ_URL", broker.url().to_owned())], input: Vec::new() }
    }

    pub fn env(&self, name: &'static str, value: &str) -> Self {
        let variables = [self.variables.clone(), vec![(name, value.to_owned())]].concat();
        Self { variables, ..self.clone() }
    }

    pub fn input(&self, input: impl AsRef<[u8]>) -> Self {
        Self { input: input.as_ref().to_vec(), ..self.clone() }
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = rowmq();
        command.args(args).envs(self.variables.clone());
        command
    }

    pub async fn run(&self, args: &[&str]) -> Output {
        let folder = temp_dir();
        let input = folder.path().join("input");
        fs::write(&input, &self.input).unwrap();
        let mut command = self.command(args);
        command.stdin(File::open(input).unwrap());
        output(command).await
    }

    /// Must succeed with nothing on standard error. Returns the standard output.
    pub async fn ok(&self, args: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.run(args).await;
        let errors = String::from_utf8_lossy(&stderr);
        assert!(status.success() && errors.is_empty(), "{args:?} ended with {status}: {errors}");
        String::from_utf8(stdout).unwrap()
    }

    /// Must succeed. Returns the standard output and the standard error.
    pub async fn notes(&self, args: &[&str]) -> (String, String) {
        let Output { status, stdout, stderr } = self.run(args).await;
        let notes = String::from_utf8(stderr).unwrap();
        assert!(status.success(), "{args:?} ended with {status}: {notes}");
        (String::from_utf8(stdout).unwrap(), notes)
    }

    /// Must exit with 1, after one `error:` line that has `expected` in it.
    pub async fn fails(&self, args: &[&str], expected: &str) {
        let Output { status, stderr, .. } = self.run(args).await;
        let error = String::from_utf8_lossy(&stderr);
        assert_eq!((status.code(), error.lines().count()), (Some(1), 1), "{args:?}: {error}");
        assert!(error.starts_with("error: ") && error.contains(expected), "{args:?}: {error}");
    }
}

pub fn words(command: &str) -> Vec<&str> {
    command.split_whitespace().collect()
}

/// The rows of a table, without its titles.
pub fn cells(table: &str) -> Vec<Vec<&str>> {
    table.lines().skip(1).map(|row| row.split_whitespace().collect()).collect()
}
