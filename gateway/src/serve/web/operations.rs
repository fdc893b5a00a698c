//! The API's operations are the admin commands: `user link` is `/api/v1/user/link`, and its
//! arguments are the fields of the request. So the two cannot drift apart.

use std::sync::LazyLock;

use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Subcommand};
use serde_json::Value;

use crate::{admin::command::Command, audit::streams::Stream};

/// The last words of the commands that only read. They take GET, and all others POST.
const READS: &[&str] = &[
    "accounts",
    "due",
    "dump",
    "explain",
    "export",
    "follow",
    "invitations",
    "list",
    "logins",
    "me",
    "overview",
    "reach",
    "show",
    "sinks",
    "status",
    "trail",
    "policy",
    "hosts",
];

pub(crate) struct Operation {
    pub(crate) words: Vec<String>,
    pub(crate) command: clap::Command,
}

pub(crate) enum Parsed {
    Command(Command),
    Stream(Stream),
}

fn tree() -> clap::Command {
    Command::command().mut_subcommand("audit", Stream::augment_subcommands)
}

pub(crate) static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let (mut found, mut waiting) = (Vec::new(), vec![(Vec::new(), tree())]);
    while let Some((words, command)) = waiting.pop() {
        let below =
            |it: &clap::Command| ([&words[..], &[it.get_name().to_owned()]].concat(), it.clone());
        waiting.extend(command.get_subcommands().map(below));
        found.extend((!command.has_subcommands()).then_some(Operation { words, command }));
    }
    found
});

impl Operation {
    pub(crate) fn at(path: &str) -> Option<&'static Self> {
        OPERATIONS.iter().find(|operation| operation.path() == path)
    }

    pub(crate) fn path(&self) -> String {
        format!("/api/v1/{}", self.words.join("/"))
    }

    pub(crate) fn is_read(&self) -> bool {
        READS.contains(&self.command.get_name())
    }

    /// Values are joined to their options or put after `--`, so none can pass for an option.
    pub(crate) fn parse(&self, fields: &[(String, Value)]) -> Result<Parsed, String> {
        let known = |name: &String| self.command.get_arguments().any(|it| field_name(it) == *name);
        if let Some((name, _)) = fields.iter().find(|(name, _)| !known(name)) {
            return Err(format!("there is no field {name:?}"));
        }
        let (mut options, mut positionals) = (self.words.clone(), vec!["--".to_owned()]);
        for argument in self.command.get_arguments() {
            let values = values_of(&field_name(argument), fields)?;
            match (argument.get_long(), argument.get_action()) {
                (Some(long), ArgAction::SetTrue) => match values.last().map(String::as_str) {
                    Some("true") => options.push(format!("--{long}")),
                    None | Some("false") => {}
                    Some(_) => return Err(format!("{} is true or false", field_name(argument))),
                },
                (Some(long), _) => {
                    options.extend(values.iter().map(|value| format!("--{long}={value}")))
                }
                (None, ArgAction::Append) => positionals.extend(values),
                (None, _) if values.len() > 1 => {
                    return Err(format!("{} takes one value", field_name(argument)));
                }
                (None, _) if values.is_empty() && argument.is_required_set() => {
                    return Err(format!("the field {} is missing", field_name(argument)));
                }
                (None, _) => positionals.extend(values),
            }
        }
        let matches =
            tree().try_get_matches_from([options, positionals].concat()).map_err(in_brief)?;
        match matches
            .subcommand_matches("audit")
            .filter(|_| Stream::has_subcommand(self.command.get_name()))
        {
            Some(stream) => Stream::from_arg_matches(stream).map(Parsed::Stream),
            None => Command::from_arg_matches(&matches).map(Parsed::Command),
        }
        .map_err(in_brief)
    }
}

pub(crate) fn field_name(argument: &Arg) -> String {
    argument.get_long().unwrap_or(argument.get_id().as_str()).replace('-', "_")
}

fn values_of(name: &str, fields: &[(String, Value)]) -> Result<Vec<String>, String> {
    let given = fields.iter().filter(|(field, _)| field == name).map(|(_, value)| value);
    let each =
        given.flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    let text = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err(format!("{name} must be text, a number, true or false")),
    };
    each.filter(|value| !value.is_null()).map(text).collect()
}

/// The error without the usage that follows it.
fn in_brief(error: clap::Error) -> String {
    let text = error.to_string();
    let first = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    first.split_whitespace().collect::<Vec<_>>().join(" ")
}
