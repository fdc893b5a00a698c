//! `avouch rule`: who may go where.

use anyhow::Result;
use avouch_protocol::Span;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{call::AdminCall, options::ChangeOptions, outcome::Outcome, page::Page},
    rules::changes::Terms,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RuleCommand {
    /// Let people go from some hosts to some hosts, and print the rule's ID
    Add {
        #[command(flatten)]
        terms: Box<Terms>,
        /// Take the rule away after this long, such as 8h
        #[arg(long = "for", value_name = "TIME")]
        lifetime: Option<Span>,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// List every rule
    List(Page),
    /// Take a rule away, and end the logins that no other rule allows
    Remove {
        /// As `avouch rule list` gives it
        id: u64,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
}

impl AdminCall {
    pub(crate) async fn rule(&self, command: RuleCommand) -> Result<Outcome> {
        match command {
            RuleCommand::Add { terms, lifetime, options } => {
                let terms = Terms { reason: options.why.reason.clone(), ..*terms };
                self.edit(options, move |it| it.add_rule(terms, lifetime)).await
            }
            RuleCommand::Remove { id, options } => {
                self.edit(options, move |it| it.remove_rule(id)).await
            }
            RuleCommand::List(page) => {
                let columns = "id from to person group as service sudo approvers allow_switched confirm expires reason";
                let if_empty = "There is no rule, so no login is forwarded; run `avouch rule add`.";
                let rules = self.directory.rules.values();
                Ok(page.table((columns, if_empty), rules, ToString::to_string, |rule| json!(rule)))
            }
        }
    }
}
