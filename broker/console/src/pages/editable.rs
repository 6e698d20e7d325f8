//! What a kind of object must provide to be edited in a form.

use rowmq_api::{Code, Invalid, Name, Named, Object, Problem, Validate};
use rowmq_manifest::yaml;
use rowmq_service::Handle;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    common::*,
    editor::{self, Saving},
};

/// What differs between the kinds of object. A `spec` may be any JSON that a user has typed.
pub(super) trait Editable: Serialize + DeserializeOwned + Validate {
    /// The page that lists such objects.
    const SECTION: &str;
    const KIND: Object;
    const HAS_YAML: bool = false;

    fn new_title() -> &'static str;

    /// The spec from which a new object starts.
    fn blank(request: &PageRequest) -> Result<Self>;

    /// `None` if the form may create an object of this name.
    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>>;

    /// The form's fields. Those that have no path in the spec come with their values.
    async fn fields(request: &PageRequest, spec: &Value) -> Result<Vec<Field>>;

    fn more_blocks(_stored: &Named<Self>) -> Result<Vec<Block>> {
        Ok(Vec::new())
    }

    fn write(edited: &Form, spec: &mut Value) {
        edited.write(spec);
    }

    /// The name under which `form` shows an error about `path`, if it is not the path itself.
    fn field_at(_path: &str, _spec: &Value, _form: &Form) -> Option<String> {
        None
    }

    /// Stores the object. Returns `None` if the user must first accept one of `saving`'s warnings.
    async fn save(self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>>;

    fn saved(_name: &Name) -> PageResponse {
        editor::saved(Self::SECTION, "")
    }
}

/// Unlike the decoder of requests, that of YAML names no position in JSON that the user never saw.
pub(super) fn decode<T: Editable>(spec: &Value) -> Result<T, Invalid> {
    let spec: T = yaml::from_str(&spec.to_string())?;
    spec.validate()?;
    Ok(spec)
}

pub(super) fn is_same<T: Editable>(typed: &Value, stored: &Value) -> bool {
    decode::<T>(typed).is_ok_and(|typed| json!(typed) == *stored)
}

/// The error for a new object whose name is taken, if it is.
pub(super) async fn name_taken<T: Editable>(
    request: &PageRequest,
    name: &Name,
    spec: &Value,
) -> Option<Problem> {
    let handle = request.handle().ok()?;
    handle.is_name_taken(T::KIND, name).await.ok().filter(|is_taken| *is_taken)?;
    let reason = match T::load(handle, name).await {
        Ok(Some(it)) if is_same::<T>(spec, &json!(it.spec)) => {
            t("exists already with these settings, perhaps from an earlier click on Save")
        }
        _ => t("is taken; choose another"),
    };
    Some(Problem::of_field(Code::Conflict, Invalid::new("new", reason)))
}
