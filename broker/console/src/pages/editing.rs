//! The course of every form that creates or changes an object.
//!
//! A form carries the version and the spec from which it has started. So the console knows which
//! fields the user has edited, writes only those, and can show what someone else has changed.

use rowmq_api::{Code, Invalid, Name, Named, Precondition, Problem, Version};
use rowmq_manifest::yaml;
use serde_json::{Value, json};

use super::{
    common::*,
    conflict::Conflict,
    editable::{Editable, decode, is_same, name_taken},
    editor::{Saving, VERSION},
};
use crate::i18n;

const NEW_NAME: &str = "_new";
const YAML: &str = "_yaml";
/// The hidden field with [`Start::base`].
const BASE: &str = "_base";
/// The hidden field with [`Start::shown`], if that is not the base.
const SHOWN: &str = "_shown";
/// The value of [`VERSION`] for an object that does not exist.
const ABSENT: &str = "absent";

/// What a form has started from.
struct Start {
    version: String,
    /// The spec that was stored at that version.
    base: Value,
    /// The spec whose values the fields had. After a switch from YAML or a conflict, it has edits.
    shown: Value,
}

impl Start {
    fn of<T: Editable>(request: &PageRequest, stored: Option<&Named<T>>) -> Result<Self> {
        let (version, base) = match stored {
            Some(it) => (it.version.map(|it| it.to_string()).unwrap_or_default(), json!(it.spec)),
            None => (ABSENT.into(), json!(T::blank(request)?)),
        };
        Ok(Self { version, shown: base.clone(), base })
    }

    fn sent(request: &PageRequest) -> Option<Self> {
        let object = |name| serde_json::from_str(request.text(name)).ok().filter(Value::is_object);
        let base = object(BASE)?;
        let shown = object(SHOWN).unwrap_or_else(|| base.clone());
        Some(Self { version: request.text(VERSION).into(), base, shown })
    }

    fn precondition(&self) -> Precondition {
        match self.version.as_str() {
            ABSENT => Precondition::Absent,
            version => version.parse::<Version>().map_or(Precondition::Exists, Precondition::from),
        }
    }
}

pub(super) async fn run<T: Editable>(request: &PageRequest) -> Result<PageResponse> {
    let name: Option<Name> = request.optional("name")?;
    let sent = Start::sent(request).filter(|_| request.is_post || request.draft.is_some());
    let stored = load::<T>(request, name.as_ref(), sent.is_some()).await?;
    let is_typed = request.is_post || sent.is_some();
    let start = sent.map_or_else(|| Start::of(request, stored.as_ref()), Ok)?;
    let title = name.as_ref().map_or_else(|| T::new_title().into(), |it| t_args("Edit {0}", [it]));
    let editor = Editor { request, page: Page::new(T::SECTION, title), name, stored, start };
    let wants_yaml = T::HAS_YAML && request.is_set("yaml");
    let is_yaml = T::HAS_YAML && request.has(YAML);
    match (is_typed, request.is_post) {
        (false, _) => editor.show_start(wants_yaml).await,
        (true, false) => editor.show_draft(is_yaml, wants_yaml).await,
        (true, true) => editor.save(is_yaml).await,
    }
}

/// The stored object. With `was_shown`, one that has been deleted since is no error, so that the
/// form is not lost. A member is told that a missing object is forbidden.
async fn load<T: Editable>(
    request: &PageRequest,
    name: Option<&Name>,
    was_shown: bool,
) -> Result<Option<Named<T>>> {
    let Some(name) = name else { return Ok(None) };
    match T::load(request.handle()?, name).await {
        Err(it) if was_shown && matches!(it.code, Code::NotFound | Code::Forbidden) => Ok(None),
        loaded => loaded,
    }
}

struct Editor<'a, T> {
    request: &'a PageRequest,
    page: Page,
    /// `None` in the form of a new object, which has a field for the name.
    name: Option<Name>,
    stored: Option<Named<T>>,
    start: Start,
}

impl<T: Editable> Editor<'_, T> {
    /// The form with the values of `self.start`.
    async fn form(&self, is_yaml: bool) -> Result<Form> {
        let (request, shown) = (self.request, &self.start.shown);
        let mut fields = match is_yaml {
            true => {
                let text = yaml::to_string(shown)?;
                vec![Field::new(Input::Lines, YAML, t("The whole spec, as YAML")).value(text)]
            }
            false => T::fields(request, shown).await?,
        };
        if self.name.is_none() {
            let name = Field::text(NEW_NAME, t("Name"), "").value(request.text(NEW_NAME));
            fields.insert(0, name.required());
        }
        let url = |is_yaml| {
            let yaml = if is_yaml { "on" } else { "" };
            link(request.page, [("name", request.text("name")), ("yaml", yaml)])
        };
        let mut form = Form::post(url(is_yaml), t("Save"), fields).showing(shown);
        (form.cancel, form.is_restored) = (Some(format!("./{}", T::SECTION)), true);
        if T::HAS_YAML {
            let label = if is_yaml { t("Edit as a form") } else { t("Edit as YAML") };
            form.add_view(label, url(!is_yaml));
        }
        Ok(form)
    }

    /// The spec with the user's edits. `form` has the values that they were shown.
    fn typed_spec(&self, form: &Form, is_yaml: bool) -> Result<Value, Invalid> {
        if !is_yaml {
            let mut spec = self.start.shown.clone();
            T::write(&form.edited(self.request), &mut spec);
            return Ok(spec);
        }
        match yaml::from_str(self.request.text(YAML))? {
            Value::Object(all) if !all.is_empty() => Ok(all.into()),
            Value::Object(_) => Err(Invalid::new("", t("This is empty. Write the whole spec."))),
            _ => Err(Invalid::new("", t("Write one setting on each line, such as owner: ann."))),
        }
    }

    fn show(mut self, mut form: Form) -> Result<PageResponse> {
        let Start { version, base, shown } = self.start;
        form.fields.extend([Field::hidden(VERSION, version), Field::hidden(BASE, &base)]);
        form.fields.extend((shown != base).then(|| Field::hidden(SHOWN, shown)));
        // No page repeats a password, and an empty field would keep the old one without a word.
        let is_dropped = self.request.is_set("password");
        for field in form.fields.iter_mut().filter(|it| it.name == "password" && is_dropped) {
            field.is_required = true;
            field.example = t("Type the password again");
        }
        self.page.add(form);
        self.page.blocks.extend(self.stored.as_ref().map_or(Ok(Vec::new()), T::more_blocks)?);
        Ok(self.page.into())
    }

    async fn show_start(self, is_yaml: bool) -> Result<PageResponse> {
        let form = self.form(is_yaml).await?;
        self.show(form)
    }

    /// Shows what the user has typed, and converts it if they have switched to or from YAML.
    async fn show_draft(mut self, is_yaml: bool, wants_yaml: bool) -> Result<PageResponse> {
        let form = self.form(is_yaml).await?;
        if is_yaml == wants_yaml {
            let form = form.filled(self.request);
            return self.show(form);
        }
        match self.typed_spec(&form, is_yaml) {
            Ok(spec) => self.start.shown = spec,
            Err(fault) => return self.show_error(form, fault.into(), &Value::Null),
        }
        self.show_start(wants_yaml).await
    }

    async fn save(mut self, is_yaml: bool) -> Result<PageResponse> {
        let request = self.request;
        let mut form = self.form(is_yaml).await?;
        let spec = match self.typed_spec(&form, is_yaml) {
            Ok(spec) => spec,
            Err(fault) => return self.show_error(form, fault.into(), &Value::Null),
        };
        let name = match self.name.clone().map_or_else(|| request.value(NEW_NAME), Ok) {
            Ok(name) => name,
            Err(fault) => {
                return self.show_error(form, Invalid::new("new", fault.reason).into(), &spec);
            }
        };
        let is_new = self.start.version == ABSENT;
        if !is_new && self.is_outdated()? {
            return self.show_conflict(&spec, is_yaml).await;
        }
        let handle = request.handle()?.with_precondition(self.start.precondition());
        let old = (!is_new).then_some(&self.start.base);
        let mut saving = Saving { request, handle, name, old, warnings: Vec::new() };
        let result = async { decode::<T>(&spec)?.save(&mut saving).await }.await;
        let Saving { name, warnings, .. } = saving;
        form.fields.splice(..0, warnings);
        let problem = match result {
            Ok(Some(response)) => return Ok(response),
            Ok(None) => {
                self.page.status = 409;
                return self.show(form.filled(request));
            }
            Err(problem) => problem,
        };
        match problem.code {
            Code::Unauthorized => Err(problem),
            Code::PreconditionFailed if self.name.is_some() => {
                self.stored = load(request, Some(&name), true).await?;
                self.show_conflict(&spec, is_yaml).await
            }
            Code::PreconditionFailed | Code::Forbidden if self.name.is_none() => {
                let taken = name_taken::<T>(request, &name, &spec).await;
                self.show_error(form, taken.unwrap_or(problem), &spec)
            }
            _ => self.show_error(form, problem, &spec),
        }
    }

    /// The service makes the same check under its lock. This one comes before any warning or error,
    /// which would be about a spec that is no longer stored.
    fn is_outdated(&self) -> Result<bool> {
        Ok(Start::of(self.request, self.stored.as_ref())?.version != self.start.version)
    }

    /// Starts the form again from what is stored now, with the user's edits on top of that.
    async fn show_conflict(mut self, mine: &Value, is_yaml: bool) -> Result<PageResponse> {
        let now = Start::of(self.request, self.stored.as_ref())?;
        let base = std::mem::replace(&mut self.start, now).base;
        self.page.status = 412;
        let Some(stored) = &self.stored else {
            self.start.shown = mine.clone();
            let text = t(
                "This has been deleted since you opened the form, or you may no longer see it. Nothing was saved. Saving again creates it anew.",
            );
            self.page.add(Block::Notice(Tone::Warning, text.into()));
            return self.show_start(is_yaml).await;
        };
        let theirs = json!(stored.spec);
        let conflict = Conflict { base: &base, mine, theirs: &theirs };
        self.start.shown = Some(conflict.merged()).filter(Value::is_object).unwrap_or(json!({}));
        // All that the form asks for is stored, as after a second click.
        if is_same::<T>(&self.start.shown, &theirs) && !self.request.is_set("password") {
            return Ok(T::saved(&stored.name));
        }
        let form = self.form(is_yaml).await?;
        let text = t(
            "Someone has changed this since you opened the form, so nothing was saved. The form now has their changes and yours. Check it, and save again.",
        );
        self.page.add(Block::Notice(Tone::Warning, text.into()));
        self.page.add(conflict.table(&form));
        self.show(form)
    }

    /// Shows the form as it was sent, with `problem` at its field or with its line of the YAML.
    fn show_error(mut self, form: Form, problem: Problem, spec: &Value) -> Result<PageResponse> {
        let (path, detail) = (problem.field.clone(), i18n::problem_detail(&problem));
        let path = path.unwrap_or_default();
        let is_in_yaml = form.field(YAML).is_some()
            && path != "new"
            && (!path.is_empty() || problem.code == Code::Invalid);
        let line = || yaml::line_of(self.request.text(YAML), 0, &path);
        let fault = match is_in_yaml {
            false => Invalid::new(T::field_at(&path, spec, &form).unwrap_or(path), detail),
            true if path.is_empty() => Invalid::new("yaml", detail),
            true => match line() {
                Some(line) => {
                    Invalid::new("yaml", t_args("Line {0}, {1}: {2}", [&line, &path, &detail]))
                }
                None => Invalid::new("yaml", format!("{path}: {detail}")),
            },
        };
        self.page.status = problem.status;
        let form = form.filled(self.request).with_error(&Problem::of_field(problem.code, fault));
        self.show(form)
    }
}
