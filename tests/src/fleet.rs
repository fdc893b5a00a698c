//! A private network, and the hosts on it.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use crate::namespaces::Namespaces;
use crate::paths;
use crate::shell::{bash, quote};
use crate::{Script, system::System};

#[derive(Clone)]
pub struct Fleet(Arc<Shared>);

struct Shared {
    systems: Mutex<Vec<Arc<System>>>,
    hub: Namespaces,
    addresses_taken: AtomicUsize,
}

impl Fleet {
    pub fn new() -> Self {
        let mut command = bash("unshare --mount --net", include_str!("scripts/hub.sh"));
        command.arg(paths::base_system()).arg(paths::bin_dir());
        let hub = Namespaces::hold("a fleet", &mut command);
        Self(Arc::new(Shared { systems: Mutex::default(), hub, addresses_taken: 0.into() }))
    }

    pub(crate) fn boot(&self, base: &Path, name: &str, init: &str) -> Arc<System> {
        let system =
            Arc::new(System::boot(self.0.hub.pid(), base, name, self.take_address(), init));
        let mut systems = self.0.systems.lock().unwrap();
        for other in systems.iter() {
            introduce(&hosts_line(&system), other);
        }
        systems.push(Arc::clone(&system));
        introduce(&systems.iter().map(|each| hosts_line(each)).collect::<String>(), &system);
        system
    }

    /// The next free address of TEST-NET-1 (RFC 5737).
    pub(crate) fn take_address(&self) -> Ipv4Addr {
        let number = self.0.addresses_taken.fetch_add(1, Ordering::Relaxed) + 1;
        assert!(number < 255, "the fleet has run out of addresses");
        Ipv4Addr::new(192, 0, 2, number as u8)
    }
}

impl Default for Fleet {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if thread::panicking() {
            let systems = self.systems.get_mut().unwrap_or_else(PoisonError::into_inner);
            systems.iter().for_each(|system| system.print_logs());
        }
    }
}

fn hosts_line(system: &System) -> String {
    format!("{} {}\n", system.address, system.name)
}

fn introduce(lines: &str, to: &System) {
    Script::new(to, &format!("printf %s {} >>/etc/hosts", quote(lines))).run().ok();
}
