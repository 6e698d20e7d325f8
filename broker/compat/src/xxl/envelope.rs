//! What surrounds a call and its result, in either dialect.
//!
//! Unknown fields are ignored and null counts as absent, as in the JSON library of the clients.

use axum::response::{IntoResponse, Response};
use rowmq_api::{Code, Invalid, Problem, limits};
use rowmq_net::Json;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::consume::Pulled;
use crate::decode::decode_unchecked;

const SUCCESS: i32 = 200;
/// A pull lacks a field. It has nothing to do with tokens.
pub(super) const INCOMPLETE: i32 = 401;
/// There is nothing that the instance could pull from.
pub(super) const UNASSIGNED: i32 = 402;

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    /// Up to 1.7: one URL, with the method in the body and the result inside `data`.
    Rpc,
    /// From 1.8: the method ends the path.
    Path,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Method {
    Registry,
    RegistryRemove,
    Produce,
    PullPreCheck,
    PullAndLock,
    Consume,
}

/// A request's body.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Envelope(Box<RawValue>);

#[derive(Deserialize)]
struct Rpc {
    service: String,
    method: Method,
    params: Vec<Box<RawValue>>,
}

pub(super) struct Call {
    pub method: Method,
    params: Box<RawValue>,
}

impl Envelope {
    /// `named` is the method in the path, if there is one.
    pub fn open(self, named: Option<&str>) -> Result<Call, Problem> {
        if let Some(named) = named {
            let method = Method::deserialize(serde_json::Value::from(named));
            let unknown = |_| Invalid::new("method", "is unknown; check the end of the path");
            return Ok(Call { method: method.map_err(unknown)?, params: self.0 });
        }
        let Rpc { service, method, params } = decode(&self.0)?;
        if service != "brokerService" {
            return Err(Invalid::new("service", "is unknown; send brokerService").into());
        }
        let miscounted = |_| Invalid::new("params", "must hold exactly one object");
        let [params] = params.try_into().map_err(miscounted)?;
        Ok(Call { method, params })
    }
}

impl Call {
    pub fn token(&self) -> Option<String> {
        #[derive(Deserialize)]
        struct Credentials {
            accesstoken: Option<String>,
        }
        serde_json::from_str::<Credentials>(self.params.get()).ok()?.accesstoken
    }

    pub fn params<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        decode(&self.params)
    }
}

pub(super) fn decode<T: DeserializeOwned>(json: &RawValue) -> Result<T, Invalid> {
    decode_unchecked(json.get().as_bytes())
}

/// The parameter of `produce` and `consume`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Batch {
    message_list: Vec<Box<RawValue>>,
}

/// Why the entry at an index of a batch was left out.
pub(super) type Fault = (usize, Problem);
/// The entries that could be read, with their indexes, and the faults of the others.
type Sorted<T> = (Vec<(usize, T)>, Vec<Fault>);

impl Batch {
    /// Reads each entry alone, as a client mixes unrelated ones and would drop them all.
    pub fn entries<Wire: DeserializeOwned, T>(
        self,
        translate: impl Fn(Wire) -> Result<T, Invalid>,
    ) -> Result<Sorted<T>, Invalid> {
        if self.message_list.len() > limits::BATCH {
            let reason = format!("is too long; send at most {} entries", limits::BATCH);
            return Err(Invalid::new("messageList", reason));
        }
        let (mut entries, mut faults) = (Vec::new(), Vec::new());
        for (index, json) in self.message_list.into_iter().enumerate() {
            match decode(&json).and_then(&translate) {
                Ok(entry) => entries.push((index, entry)),
                Err(fault) => faults.push((index, fault.into())),
            }
        }
        Ok((entries, faults))
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Data {
    Partitions(&'static str),
    Messages(Vec<Pulled>),
}

/// A method's result.
#[derive(Serialize)]
pub(super) struct Reply {
    /// Absent for a failure that has no code of its own, until the dialect fills in its general one.
    code: Option<i32>,
    msg: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<Data>,
    /// For the metrics.
    #[serde(skip)]
    problem: Option<Code>,
}

impl Reply {
    pub fn success(data: Option<Data>) -> Self {
        Self { code: Some(SUCCESS), msg: "Success".to_owned(), data, problem: None }
    }

    pub fn refusal(code: i32, problem: impl Into<Problem>) -> Self {
        Self { code: Some(code), ..problem.into().into() }
    }

    /// For a batch of which `kept` entries were carried out. A failure would have those sent again,
    /// so the faults of the others then go to the log, where an operator sees them.
    pub fn of_batch(kept: usize, faults: Vec<Fault>) -> Self {
        let count = faults.len();
        let Some((index, mut problem)) = faults.into_iter().min_by_key(|fault| fault.0) else {
            return Self::success(None);
        };
        problem.detail = format!(
            "{count} of {} entries were refused, first messageList[{index}]: {problem}",
            count + kept
        );
        tracing::warn!(error = problem.detail, "an XXL-MQ client will drop messages or reports");
        if kept == 0 { problem.into() } else { Self::refusal(SUCCESS, problem) }
    }
}

impl From<Problem> for Reply {
    fn from(Problem { code, detail, .. }: Problem) -> Self {
        // Users of XXL-MQ search their logs for these words.
        let known = if code == Code::Unauthorized { "accessToken invalid: " } else { "" };
        Self { code: None, msg: format!("{known}{detail}"), data: None, problem: Some(code) }
    }
}

/// The outer layer of [`Dialect::Rpc`]. Clients fail a call that has an `error`, even an empty one.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Outer {
    Data(Reply),
    Error(String),
}

impl Dialect {
    pub fn reply(self, reply: Reply) -> Response {
        let problem = reply.problem;
        match self {
            Self::Rpc => {
                respond(Outer::Data(Reply { code: reply.code.or(Some(203)), ..reply }), problem)
            }
            Self::Path => respond(Reply { code: reply.code.or(Some(500)), ..reply }, problem),
        }
    }

    /// For a request that reached no method.
    pub fn reject(self, problem: Problem) -> Response {
        match self {
            Self::Rpc => respond(Outer::Error(problem.detail), Some(problem.code)),
            Self::Path => self.reply(problem.into()),
        }
    }
}

fn respond(body: impl Serialize, problem: Option<Code>) -> Response {
    let mut response = Json(body).into_response();
    if let Some(code) = problem {
        response.extensions_mut().insert(code);
    }
    response
}
