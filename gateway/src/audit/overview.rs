//! `avouch overview`: the figures behind the console's first page.

use avouch_api::{
    Figures, FiguresAt, NameCount, Outcome, Overview, OverviewRow, Perform, RouteCount,
};
use avouch_policy::Hosts;

use crate::{
    admin::call::AdminCall,
    audit::statistics::{Bucket, Period, Ranking},
    error::{Error, Result},
    hosts::health::HostHealth,
};

impl Perform<Overview, Error> for AdminCall {
    async fn perform(&self, Overview { range }: Overview) -> Result<Outcome<OverviewRow>> {
        self.gateway.statistics.flush(&self.store).await?;
        let mut all = Bucket::default();
        let mut series = Vec::new();
        for (time, bucket) in Period(range).read(&self.store).await? {
            all.add(&bucket);
            series.push(FiguresAt { time, figures: figures(&bucket) });
        }
        let routes = all.routes.top(300).into_iter().filter_map(|(route, count)| {
            let (from, to) = route.split_once(' ')?;
            Some(RouteCount { from: from.into(), to: to.into(), count })
        });
        let health = HostHealth::of_all(self).await?;
        let hosts = || self.directory.hosts_among(&Hosts::All);
        let row = OverviewRow {
            total: figures(&all),
            series,
            routes: routes.collect(),
            names: ranked(&all.names),
            ports: ranked(&all.ports),
            hosts: hosts().count(),
            connected: hosts().filter(|host| health.is_connected(host)).count(),
            unwell: hosts().filter_map(|host| health.problem(host)).count(),
            people: self.directory.people.size(),
            rules: self.directory.rules.size(),
        };
        let fields = "logins refusals failures throttled median_ms p99_ms hosts connected unwell people rules";
        Ok(Outcome::fields(fields, row))
    }
}

fn figures(&Bucket { logins, refusals, failures, throttled, ref latency, .. }: &Bucket) -> Figures {
    Figures {
        logins,
        refusals,
        failures,
        throttled,
        median_ms: latency.percentile(50),
        p99_ms: latency.percentile(99),
    }
}

fn ranked(ranking: &Ranking) -> Vec<NameCount> {
    ranking.top(8).into_iter().map(|(name, count)| NameCount { name: name.into(), count }).collect()
}
