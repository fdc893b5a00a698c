//! A running agent.

use crate::{Daemon, Host};

pub struct Agent {
    pub host: Host,
    pub daemon: Daemon,
}

impl Agent {
    /// Runs the agent of an enrolled host.
    #[track_caller]
    pub fn run(host: &Host) -> Self {
        let daemon = host.spawn("agent", "exec avouch agent run");
        let agent = Self { host: host.clone(), daemon };
        agent.wait_until_in_step();
        agent
    }

    /// Starts it again after its daemon has been stopped or killed. With the gateway away, start
    /// the daemon alone, which waits for nothing.
    #[track_caller]
    pub fn start(&self) {
        self.daemon.start();
        self.wait_until_in_step();
    }

    #[track_caller]
    pub fn restart(&self) {
        self.daemon.stop();
        self.start();
    }

    /// Waits until it is connected and has applied what the gateway says.
    #[track_caller]
    pub fn wait_until_in_step(&self) {
        self.daemon.wait_until_ready("avouch agent status");
    }
}
