//! A command as JSON: `{"operation": "user/lock", "fields": {"person": "alice"}}`. HTTP has the same
//! fields, under a path.

use schemars::{Schema, generate::SchemaSettings};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use crate::{Command, Declaration, Malformed};

#[derive(Serialize, Deserialize)]
struct Sent {
    operation: String,
    fields: Map<String, Value>,
}

/// What is not set is left out, so an older gateway refuses only the options that it cannot honour.
impl Serialize for Command {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Value::Object(mut fields) = self.arguments() else {
            return Err(serde::ser::Error::custom("arguments are always a struct"));
        };
        fields.retain(|_, value| {
            !value.is_null()
                && *value != false
                && value.as_array().is_none_or(|list| !list.is_empty())
        });
        Sent { operation: self.declaration().path.into(), fields }.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Command {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Sent { operation, fields } = Sent::deserialize(from)?;
        let declaration =
            Declaration::at(&operation).ok_or(de::Error::custom("no such operation"))?;
        declaration.command(fields).map_err(de::Error::custom)
    }
}

impl Declaration {
    /// The command that these fields make. A query or a form has only text, so a number or a flag
    /// may be spelt as text, and a list as one field for each item.
    pub fn command(
        &self,
        given: impl IntoIterator<Item = (String, Value)>,
    ) -> Result<Command, Malformed> {
        let schema = self.schema_of_arguments();
        let mut fields = Map::new();
        for (name, value) in given {
            let Some(property) = schema.get("properties").and_then(|known| known.get(&name)) else {
                return Err(Malformed(format!("there is no field {name:?}")));
            };
            if value.is_null() {
                continue;
            }
            match (as_declared(value, property), fields.get_mut(&name)) {
                (Value::Array(more), Some(Value::Array(items))) => items.extend(more),
                (_, Some(_)) => return Err(Malformed(format!("{name} takes one value"))),
                (value, None) => drop(fields.insert(name, value)),
            }
        }
        (self.read)(fields.into())
    }

    pub(crate) fn schema_of_arguments(&self) -> Schema {
        let mut settings = SchemaSettings::draft2020_12();
        settings.inline_subschemas = true;
        (self.arguments)(&mut settings.into_generator())
    }
}

fn as_declared(value: Value, property: &Value) -> Value {
    let Value::String(text) = &value else { return value };
    let takes = |name: &str| match &property["type"] {
        Value::Array(types) => types.iter().any(|one| one == name),
        one => one == name,
    };
    if takes("array") {
        Value::Array(vec![value])
    } else if takes("integer") {
        text.parse::<u64>().map_or(value, Value::from)
    } else if takes("boolean") {
        text.parse::<bool>().map_or(value, Value::from)
    } else {
        value
    }
}

pub(crate) fn read<Arguments: DeserializeOwned>(fields: Value) -> Result<Arguments, Malformed> {
    let complaint =
        |fields: &Value| Arguments::deserialize(fields).err().map(|why| why.to_string());
    Arguments::deserialize(&fields).map_err(|why| {
        // serde does not say which field it was. That is the one which gives this error by itself.
        let why = why.to_string();
        let is_refused_so = |fields| complaint(&fields).as_ref() == Some(&why);
        let mut given = fields.as_object().into_iter().flatten();
        let culprit = given.find(|(name, value)| is_refused_so(json!({ *name: value })));
        let culprit = culprit.filter(|_| !is_refused_so(json!({})));
        let name = culprit.map(|(name, _)| format!("{name}: ")).unwrap_or_default();
        Malformed(name + &why)
    })
}
