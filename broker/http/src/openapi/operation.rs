//! One method of one path.

use std::collections::BTreeSet;

use axum::http::Method;
use rowmq_api::{Code, limits};
use serde_json::{Value, json};

use super::{
    input::Input,
    output::Output,
    problems,
    route::{Endpoint, Route},
    schemas::Schemas,
};
use crate::request::guard::Needs;

/// A handler whose signature can be documented. `Arguments` only tells the arities apart.
pub(crate) trait Described<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! described {
    ($($argument:ident)*) => {
        impl<H, R, $($argument: Input),*> Described<($($argument,)*)> for H
        where
            H: Fn($($argument),*) -> R,
            R: Future<Output: Output>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)*
                R::Output::describe(operation);
            }
        }
    };
}

described!();
described!(A);
described!(A B);
described!(A B C);
described!(A B C D);
described!(A B C D E);
described!(A B C D E F);
described!(A B C D E F G);

/// An operation object that is being filled in.
pub(crate) struct Operation<'a> {
    pub(super) path: &'static str,
    pub(super) schemas: &'a mut Schemas,
    object: Value,
    parameters: Vec<Value>,
    refusals: BTreeSet<u16>,
}

impl<'a> Operation<'a> {
    pub(super) fn describe(route: &Route, endpoint: &Endpoint, schemas: &'a mut Schemas) -> Value {
        let object = json!({"operationId": endpoint.id, "summary": endpoint.summary});
        let (parameters, refusals) = Default::default();
        let mut operation = Self { path: route.path, schemas, object, parameters, refusals };
        (endpoint.describe)(&mut operation);
        match route.needs {
            Some(needs) => operation.guarded(needs, endpoint.method == Method::GET),
            None => operation.object["security"] = json!([]),
        }
        if endpoint.idempotent {
            let key = json!({"type": "string", "minLength": 1, "maxLength": limits::KEY_BYTES});
            let meaning = "For an hour, a repeat with this key gets the first answer.";
            operation.header("Idempotency-Key", key, meaning);
            operation.refuses([Code::IdempotencyMismatch]);
        }
        let Self { mut object, parameters, refusals, .. } = operation;
        object["parameters"] = parameters.into();
        for status in refusals {
            object["responses"][status.to_string()] = problems::reference(status);
        }
        object
    }

    fn guarded(&mut self, needs: Needs, reads: bool) {
        let who = match (needs, reads) {
            (Needs::Publish, _) | (Needs::PublishToRead, true) => {
                "Needs a token that may publish to the topic."
            }
            (Needs::Consume, _) | (Needs::ConsumeToRead, true) => {
                "Needs a token that may consume as the group."
            }
            (Needs::AnyToken, _) => "Takes any token, within its scopes.",
            (Needs::Admin, _) => "Needs the admin's token, or an admin's session.",
            (Needs::Person | Needs::PublishToRead | Needs::ConsumeToRead, _) => {
                "Needs the admin's token, or a user's session. A member is kept to their applications."
            }
        };
        self.object["description"] = who.into();
        // The guard itself may need the database.
        self.refuses([Code::Unauthorized, Code::Forbidden, Code::Internal, Code::Unavailable]);
        if !reads {
            self.refuses([Code::Conflict, Code::Overloaded]);
        }
    }

    pub(super) fn parameter(&mut self, parameter: Value) {
        self.parameters.push(parameter);
        self.refuses([Code::Invalid]);
    }

    pub(super) fn header(&mut self, name: &str, schema: Value, meaning: &str) {
        self.parameter(
            json!({"name": name, "in": "header", "description": meaning, "schema": schema}),
        );
    }

    /// `content` has a schema and an example for each media type.
    pub(super) fn body(&mut self, required: bool, content: Value) {
        self.object["requestBody"] = json!({"required": required, "content": content});
        self.refuses([
            Code::Invalid,
            Code::NotFound,
            Code::RequestTimeout,
            Code::TooLarge,
            Code::UnsupportedMediaType,
            Code::Overloaded,
        ]);
    }

    pub(super) fn answers(&mut self, status: u16, response: Value) {
        self.object["responses"][status.to_string()] = response;
    }

    /// Each code stands for its status.
    pub(super) fn refuses(&mut self, codes: impl IntoIterator<Item = Code>) {
        self.refusals.extend(codes.into_iter().map(problems::status));
    }
}
