//! The JSON that wraps a call and its result, in both dialects.
//!
//! Unknown fields are ignored and null counts as absent, as in the JSON library of the clients.

use axum::response::{IntoResponse, Response};
use rowmq_api::{Code, Invalid, Problem, limits};
use rowmq_net::Json;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::consume::PulledMessage;
use crate::decode::decode_unchecked;

const SUCCESS: i32 = 200;
/// A pull lacks a field. Unlike the HTTP status 401, this code is not about tokens.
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
    /// Unwraps the call. `path_method` is the method in the path, if there is one.
    pub fn into_call(self, path_method: Option<&str>) -> Result<Call, Problem> {
        if let Some(path_method) = path_method {
            let method = Method::deserialize(serde_json::Value::from(path_method));
            let unknown = |_| Invalid::new("method", "is unknown; check the end of the path");
            return Ok(Call { method: method.map_err(unknown)?, params: self.0 });
        }
        let Rpc { service, method, params } = decode(&self.0)?;
        if service != "brokerService" {
            return Err(Invalid::new("service", "is unknown; send brokerService").into());
        }
        let wrong_count = |_| Invalid::new("params", "must hold exactly one object");
        let [params] = params.try_into().map_err(wrong_count)?;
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

/// An entry of a batch that was left out, and why.
pub(super) struct EntryError {
    pub index: usize,
    pub problem: Problem,
}
/// The result of decoding a batch.
pub(super) struct DecodedBatch<T> {
    /// The valid entries, each with its index in the batch.
    pub entries: Vec<(usize, T)>,
    pub errors: Vec<EntryError>,
}

impl Batch {
    /// Decodes each entry separately. A client puts unrelated messages into one batch, and would
    /// drop them all if one bad entry failed the call.
    pub fn entries<Wire: DeserializeOwned, T>(
        self,
        translate: impl Fn(Wire) -> Result<T, Invalid>,
    ) -> Result<DecodedBatch<T>, Invalid> {
        if self.message_list.len() > limits::BATCH {
            let reason = format!("is too long; send at most {} entries", limits::BATCH);
            return Err(Invalid::new("messageList", reason));
        }
        let mut entries = Vec::new();
        let mut errors = Vec::new();
        for (index, json) in self.message_list.into_iter().enumerate() {
            match decode(&json).and_then(&translate) {
                Ok(entry) => entries.push((index, entry)),
                Err(fault) => errors.push(EntryError { index, problem: fault.into() }),
            }
        }
        Ok(DecodedBatch { entries, errors })
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Data {
    Partitions(&'static str),
    Messages(Vec<PulledMessage>),
}

/// A method's result.
#[derive(Serialize)]
pub(super) struct CallResult {
    /// `None` for a failure that has no code of its own. The dialect then fills in its general
    /// error code.
    code: Option<i32>,
    msg: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<Data>,
    /// The error's code, for the metrics.
    #[serde(skip)]
    problem: Option<Code>,
}

impl CallResult {
    pub fn success(data: Option<Data>) -> Self {
        Self { code: Some(SUCCESS), msg: "Success".to_owned(), data, problem: None }
    }

    pub fn with_code(code: i32, problem: impl Into<Problem>) -> Self {
        Self { code: Some(code), ..problem.into().into() }
    }

    /// The result of a batch of which `accepted` entries were applied. If any were, the call
    /// succeeds, because after a failure the client would send those entries again. The errors of
    /// the other entries go to the log, where an operator sees them.
    pub fn of_batch(accepted: usize, errors: Vec<EntryError>) -> Self {
        let count = errors.len();
        let Some(EntryError { index, mut problem }) = errors.into_iter().min_by_key(|it| it.index)
        else {
            return Self::success(None);
        };
        problem.detail = format!(
            "{count} of {} entries were refused, first messageList[{index}]: {problem}",
            count + accepted
        );
        tracing::warn!(error = problem.detail, "an XXL-MQ client will drop messages or reports");
        if accepted == 0 { problem.into() } else { Self::with_code(SUCCESS, problem) }
    }
}

impl From<Problem> for CallResult {
    fn from(Problem { code, detail, .. }: Problem) -> Self {
        // Users of XXL-MQ search their logs for this text.
        let prefix = if code == Code::Unauthorized { "accessToken invalid: " } else { "" };
        Self { code: None, msg: format!("{prefix}{detail}"), data: None, problem: Some(code) }
    }
}

/// The outer object of a [`Dialect::Rpc`] response. Clients fail a call that has an `error` field,
/// even an empty one.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum RpcResponse {
    Data(CallResult),
    Error(String),
}

impl Dialect {
    pub fn respond(self, result: CallResult) -> Response {
        let problem = result.problem;
        match self {
            Self::Rpc => json_response(
                RpcResponse::Data(CallResult { code: result.code.or(Some(203)), ..result }),
                problem,
            ),
            Self::Path => {
                json_response(CallResult { code: result.code.or(Some(500)), ..result }, problem)
            }
        }
    }

    /// The response to a request that failed before it reached a method.
    pub fn reject(self, problem: Problem) -> Response {
        match self {
            Self::Rpc => json_response(RpcResponse::Error(problem.detail), Some(problem.code)),
            Self::Path => self.respond(problem.into()),
        }
    }
}

fn json_response(body: impl Serialize, problem: Option<Code>) -> Response {
    let mut response = Json(body).into_response();
    if let Some(code) = problem {
        response.extensions_mut().insert(code);
    }
    response
}
