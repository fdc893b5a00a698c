//! `avouch overview`: the figures behind the console's first page.

use anyhow::Result;
use avouch_policy::Hosts;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{call::AdminCall, outcome::Outcome},
    audit::statistics::{Bucket, Range, Ranking},
};

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Overview {
    /// How far back to look
    #[arg(long, default_value = "hour", value_parser = range_by_name())]
    range: Range,
}

impl AdminCall {
    pub(crate) async fn overview(&self, Overview { range }: Overview) -> Result<Outcome> {
        self.gateway.statistics.flush(&self.store).await?;
        let (buckets, mut all) = (range.read(&self.store).await?, Bucket::default());
        buckets.iter().for_each(|(_, bucket)| all.add(bucket));
        let series = buckets.iter().map(|(time, bucket)| {
            let mut point = figures(bucket);
            point["time"] = json!(time);
            point
        });
        let routes = all.routes.top(300).into_iter().filter_map(|(route, count)| {
            route
                .split_once(' ')
                .map(|(from, to)| json!({ "from": from, "to": to, "count": count }))
        });
        let (host_health, hosts) =
            (self.host_health(None).await?, || self.directory.hosts_among(&Hosts::All));

        let mut row = figures(&all);
        row["series"] = series.collect();
        row["routes"] = routes.collect();
        (row["names"], row["ports"]) = (ranked(&all.names), ranked(&all.ports));
        row["hosts"] = hosts().count().into();
        row["connected"] = hosts().filter(|host| host_health.is_connected(host)).count().into();
        row["unwell"] = hosts().filter_map(|host| host_health.problem(host)).count().into();
        (row["people"], row["rules"]) =
            (self.directory.people.size().into(), self.directory.rules.size().into());
        let fields = "logins refusals failures throttled median_ms p99_ms hosts connected unwell people rules";
        Ok(Outcome::fields(fields, row))
    }
}

fn figures(bucket: &Bucket) -> Value {
    let Bucket { logins, refusals, failures, throttled, latency, .. } = bucket;
    json!({
        "logins": logins, "refusals": refusals, "failures": failures, "throttled": throttled,
        "median_ms": latency.percentile(50), "p99_ms": latency.percentile(99),
    })
}

fn ranked(ranking: &Ranking) -> Value {
    ranking
        .top(8)
        .into_iter()
        .map(|(name, count)| json!({ "name": name, "count": count }))
        .collect()
}

fn range_by_name() -> impl TypedValueParser<Value = Range> {
    PossibleValuesParser::new(["hour", "day", "month"]).map(|name| match name.as_str() {
        "hour" => Range::Hour,
        "day" => Range::Day,
        _ => Range::Month,
    })
}
