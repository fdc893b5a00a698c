//! Measures Avouch and its peers side by side. `bench/run` starts it; `docs/figures.md` explains it.

mod bare;
mod client;
mod cluster;
mod distance;
mod figures;
mod floors;
mod gateway;
mod load;
mod logins;
mod names;
mod peers;
mod rates;
mod scale;
mod soak;
#[cfg(test)]
mod strain;
mod sync;

use anyhow::{Result, bail};

const USUAL: [&str; 13] = [
    "rates",
    "latency",
    "ssh",
    "far",
    "names",
    "enrol",
    "cluster",
    "flood",
    "agents",
    "directory",
    "import",
    "sync",
    "audit",
];

/// The clients share the gateway's cores, so what they spend is taken from it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let asked: Vec<_> = std::env::args().skip(1).collect();
    let parts = if asked.is_empty() { USUAL.map(String::from).into() } else { asked };
    for part in parts {
        println!("\n{part}");
        match part.as_str() {
            "rates" => rates::beside_the_peers().await?,
            "latency" => logins::one_at_a_time().await?,
            "ssh" => logins::by_ssh(),
            "far" => logins::from_afar()?,
            "names" => names::ssh_settings()?,
            "enrol" => names::news_of_an_enrolment().await?,
            "cluster" => cluster::rates().await?,
            "import" => sync::import_under_logins().await?,
            "flood" => rates::under_a_flood().await?,
            "agents" => scale::agents().await?,
            "directory" => rates::at_ten_times_the_size().await?,
            "sync" => sync::under_logins().await?,
            "audit" => scale::audit().await?,
            "other" => rates::against_another_build().await?,
            "soak" => soak::soak().await?,
            _ => bail!("the parts are {}, other and soak", USUAL.join(", ")),
        }
    }
    Ok(())
}
