//! Builds the OpenAPI operation object for one method of one path.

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
use crate::request::guard::Access;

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
    error_statuses: BTreeSet<u16>,
}

impl<'a> Operation<'a> {
    pub(super) fn describe(route: &Route, endpoint: &Endpoint, schemas: &'a mut Schemas) -> Value {
        let object = json!({"operationId": endpoint.id, "summary": endpoint.summary});

        let mut operation = Self {
            path: route.path,
            schemas,
            object,
            parameters: Vec::new(),
            error_statuses: BTreeSet::new(),
        };
        (endpoint.describe)(&mut operation);
        match route.access {
            Some(access) => operation.describe_guard(access, endpoint.method == Method::GET),
            None => operation.object["security"] = json!([]),
        }
        if endpoint.idempotent {
            let key = json!({"type": "string", "minLength": 1, "maxLength": limits::KEY_BYTES});
            let description = "For an hour, a repeat with this key gets the first answer.";
            operation.header("Idempotency-Key", key, description);
            operation.add_errors([Code::IdempotencyMismatch]);
        }
        if endpoint.conditional {
            operation.add_errors([Code::PreconditionFailed]);
        }
        let Self { mut object, parameters, error_statuses, .. } = operation;
        object["parameters"] = parameters.into();
        for status in error_statuses {
            object["responses"][status.to_string()] = problems::reference(status);
        }
        object
    }

    fn describe_guard(&mut self, access: Access, is_read: bool) {
        let description = match (access, is_read) {
            (Access::Publish, _) => "Needs a token that may publish to the topic.",
            (Access::Consume, _) => "Needs a token that may consume as the group.",
            (Access::PublishToRead, true) => {
                "Needs a token that may publish to the topic, or one that has `read`."
            }
            (Access::ConsumeToRead, true) => {
                "Needs a token that may consume as the group, or one that has `read`."
            }
            (Access::ObserveToRead, true) => {
                "Needs a token that has `read`, or a session. Each is kept to its applications."
            }
            (Access::ObserveAll, _) => {
                "Needs the admin's token, or read-only access that is not kept to some applications."
            }
            (Access::OwnAccount, _) => "Needs a user's session.",
            (Access::AnyToken, _) => "Takes any token, within its scopes.",
            (Access::Admin, _) => "Needs the admin's token, or an admin's session.",
            (
                Access::Person
                | Access::ObserveToRead
                | Access::PublishToRead
                | Access::ConsumeToRead,
                _,
            ) => {
                "Needs the admin's token, or a user's session. A member is kept to their applications."
            }
        };
        self.object["description"] = description.into();
        // The guard itself may need the database.
        self.add_errors([Code::Unauthorized, Code::Forbidden, Code::Internal, Code::Unavailable]);
        if !is_read {
            self.add_errors([Code::Conflict, Code::Overloaded]);
        }
    }

    pub(super) fn parameter(&mut self, parameter: Value) {
        self.parameters.push(parameter);
        self.add_errors([Code::Invalid]);
    }

    pub(super) fn header(&mut self, name: &str, schema: Value, description: &str) {
        self.parameter(
            json!({"name": name, "in": "header", "description": description, "schema": schema}),
        );
    }

    /// `content` has a schema and an example for each media type.
    pub(super) fn body(&mut self, required: bool, content: Value) {
        self.object["requestBody"] = json!({"required": required, "content": content});
        self.add_body_errors();
    }

    /// Adds media types to a body whose `content` has `*/*`. Generated clients label whatever they
    /// send as JSON if `content` has any JSON type, so these stay out of it.
    pub(super) fn other_content(&mut self, description: &str, content: Value) {
        self.object["requestBody"]["description"] = description.into();
        self.object["requestBody"]["x-other-content"] = content;
    }

    pub(super) fn add_body_errors(&mut self) {
        self.add_errors([
            Code::Invalid,
            Code::NotFound,
            Code::RequestTimeout,
            Code::TooLarge,
            Code::UnsupportedMediaType,
            Code::Overloaded,
        ]);
    }

    pub(super) fn add_response(&mut self, status: u16, response: Value) {
        self.object["responses"][status.to_string()] = response;
    }

    /// Adds a header with a text to the response that has been added for `status`.
    pub(super) fn response_header(&mut self, status: u16, name: &str, description: &str) {
        self.object["responses"][status.to_string()]["headers"][name] =
            json!({"description": description, "schema": {"type": "string"}});
    }

    /// Adds an error response for the HTTP status of each code.
    pub(super) fn add_errors(&mut self, codes: impl IntoIterator<Item = Code>) {
        self.error_statuses.extend(codes.into_iter().map(problems::status));
    }
}
