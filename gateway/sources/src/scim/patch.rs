//! PATCH, as RFC 7644 has it in section 3.5.2, and as Entra and Okta send it.

use serde_json::{Map, Value, json};

use super::{
    error::Error,
    filter::Filter,
    resource::{Attributes, clean, field, read},
    schema::{self, Attribute, Kind, Shape},
};

const MOST_OPERATIONS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Add,
    Replace,
    Remove,
}

/// `emails[type eq "work"].value`.
struct Path<'a> {
    attribute: &'static Attribute,
    filter: Option<Filter>,
    part: Option<&'a str>,
}

pub fn patch(kind: Kind, mut attributes: Attributes, body: &Value) -> Result<Attributes, Error> {
    let steps = field(body, "Operations")
        .and_then(Value::as_array)
        .filter(|it| it.len() <= MOST_OPERATIONS);
    let steps = steps.ok_or_else(|| {
        Error::bad("invalidSyntax", format!("expected up to {MOST_OPERATIONS} Operations"))
    })?;
    for step in steps {
        let operation =
            match field(step, "op").and_then(Value::as_str).map(str::to_lowercase).as_deref() {
                Some("add") => Operation::Add,
                Some("replace") => Operation::Replace,
                Some("remove") => Operation::Remove,
                _ => return Err(Error::bad("invalidSyntax", "op is add, replace or remove")),
            };
        let value = field(step, "value").unwrap_or(&Value::Null);
        let changes: Vec<_> = match (field(step, "path").and_then(Value::as_str), value) {
            (Some(path), _) if !path.is_empty() => vec![(path, value)],
            (_, Value::Object(all)) if operation != Operation::Remove => {
                all.iter().map(|(path, value)| (path.as_str(), value)).collect()
            }
            _ => return Err(Error::bad("noTarget", "the operation has no path")),
        };
        for (path, value) in changes {
            let Some(path) = Path::parse(kind, path)? else { continue };
            if operation == Operation::Remove && path.attribute.0 == kind.name_attribute() {
                return Err(Error::bad("mutability", format!("{} is required", path.attribute.0)));
            }
            let name = path.attribute.0.to_owned();
            let after =
                path.apply(operation, attributes.remove(&name).unwrap_or_default(), value)?;
            attributes.insert(name, after);
        }
    }
    read(kind, &Value::Object(attributes))
}

/// Whether a user's PUT or PATCH ends by making them inactive, whatever else is wrong with it.
pub fn disables(body: &Value) -> bool {
    let flag =
        |value: &Value| value.as_bool().or_else(|| value.as_str()?.to_lowercase().parse().ok());
    let is_active = |path: &str| schema::bare(path).eq_ignore_ascii_case("active");
    let among = |attributes: &Value| {
        flag(attributes.as_object()?.iter().find(|(path, _)| is_active(path))?.1)
    };
    let of_step = |step: &Value| {
        let removes = field(step, "op")?.as_str()?.eq_ignore_ascii_case("remove");
        let value = field(step, "value").filter(|_| !removes)?;
        match field(step, "path").and_then(Value::as_str).filter(|path| !path.is_empty()) {
            Some(path) => flag(value).filter(|_| is_active(path)),
            None => among(value),
        }
    };
    let steps = field(body, "Operations").and_then(Value::as_array);
    steps.map_or_else(|| among(body), |steps| steps.iter().rev().find_map(of_step)) == Some(false)
}

impl<'a> Path<'a> {
    fn parse(kind: Kind, text: &'a str) -> Result<Option<Self>, Error> {
        let text = schema::bare(text);
        let (name, rest) = text.split_at(text.find(['[', '.']).unwrap_or(text.len()));
        let Some(attribute) = schema::find(kind.attributes(), name) else { return Ok(None) };
        let (filter, rest) = match rest.strip_prefix('[') {
            None => (None, rest),
            Some(rest) => {
                let (filter, rest) = rest
                    .rsplit_once(']')
                    .ok_or_else(|| Error::bad("invalidPath", "a [ is not closed"))?;
                (Some(filter.parse()?), rest)
            }
        };
        Ok(Some(Self { attribute, filter, part: rest.strip_prefix('.') }))
    }

    fn apply(&self, operation: Operation, before: Value, value: &Value) -> Result<Value, Error> {
        let is_removal = operation == Operation::Remove;
        match (&self.attribute.1, self.part) {
            (Shape::Many(known), _) => self.apply_to_list(operation, known, before, value),
            (_, None) if is_removal || value.is_null() => Ok(Value::Null),
            (Shape::One(known), _) => {
                self.merged(known, before, if is_removal { &Value::Null } else { value })
            }
            (_, None) => Ok(value.clone()),
            (_, Some(_)) => {
                Err(Error::bad("invalidPath", format!("{} has no parts", self.attribute.0)))
            }
        }
    }

    fn apply_to_list(
        &self,
        operation: Operation,
        known: &[Attribute],
        before: Value,
        value: &Value,
    ) -> Result<Value, Error> {
        let mut items = if let Value::Array(items) = before { items } else { Vec::new() };
        let is_meant = |item: &Value| self.filter.as_ref().is_none_or(|it| it.matches(item));
        let given = || {
            Ok(clean(self.attribute, value)?
                .and_then(|it| it.as_array().cloned())
                .unwrap_or_default())
        };
        match (operation, &self.filter, self.part) {
            (Operation::Add, None, None) => items.extend(given()?),
            (Operation::Replace, None, None) => items = given()?,
            // Entra names the members to remove in the value.
            (Operation::Remove, None, None) if !value.is_null() => {
                let gone: std::collections::HashSet<_> =
                    given()?.iter().map(|it| it["value"].to_string()).collect();
                items.retain(|item| !gone.contains(&item["value"].to_string()));
            }
            (Operation::Remove, _, None) => items.retain(|item| !is_meant(item)),
            _ => {
                if operation != Operation::Remove && !items.iter().any(is_meant) {
                    items.push(
                        self.filter
                            .iter()
                            .flat_map(|it| it.0.clone())
                            .collect::<Map<_, _>>()
                            .into(),
                    );
                    let last = items.len() - 1;
                    items[last] = self.merged(known, items[last].take(), value)?;
                }
                let value = if operation == Operation::Remove { &Value::Null } else { value };
                for item in items.iter_mut().filter(|it| is_meant(it)) {
                    *item = self.merged(known, item.take(), value)?;
                }
            }
        }
        Ok(items.into())
    }

    /// `before`, with the part that the path names, or else with each part of `value`.
    fn merged(&self, known: &[Attribute], before: Value, value: &Value) -> Result<Value, Error> {
        let given = self.part.map_or_else(|| value.clone(), |part| json!({ part: value }));
        let given =
            given.as_object().ok_or_else(|| Error::bad("invalidValue", "expected an object"))?;
        let mut after = if let Value::Object(parts) = before { parts } else { Map::new() };
        after.extend(given.iter().filter_map(|(name, value)| {
            Some((schema::find(known, name)?.0.into(), value.clone()))
        }));
        Ok(after.into())
    }
}
