//! Addresses and network faults.

use std::net::Ipv4Addr;

use crate::Host;

impl Host {
    pub fn address(&self) -> Ipv4Addr {
        self.system.address
    }

    /// Gives the host one more address, to be used as another source with `ssh -b`.
    #[track_caller]
    pub fn add_address(&self) -> Ipv4Addr {
        let address = self.fleet.take_address();
        self.sh(&format!("ip address add {address}/24 dev eth0")).ok();
        address
    }

    /// Silently loses the packets that arrive from other hosts and match an nftables expression.
    /// Nothing is dropped on the way out, where the sender would get an error instead of silence.
    #[track_caller]
    pub fn drop_incoming(&self, matching: &str) {
        let rules = format!(
            "add table inet faults
            add chain inet faults input {{ type filter hook input priority 0; }}
            add rule inet faults input iifname eth0 {matching} drop\n"
        );
        self.script("nft --file -").stdin(rules).run().ok();
    }

    /// Loses everything between the two hosts' first addresses, until both are healed.
    #[track_caller]
    pub fn cut_off_from(&self, other: &Host) {
        self.drop_incoming(&format!("ip saddr {}", other.address()));
        other.drop_incoming(&format!("ip saddr {}", self.address()));
    }

    #[track_caller]
    pub fn block_udp(&self) {
        self.drop_incoming("meta l4proto udp");
    }

    /// Loses up to 99% of incoming packets, at random.
    #[track_caller]
    pub fn lose_packets(&self, percent: u8) {
        self.drop_incoming(&format!("numgen random mod 100 < {percent}"));
    }

    /// Ends every fault on this host.
    #[track_caller]
    pub fn heal(&self) {
        self.sh("nft 'add table inet faults; delete table inet faults'").ok();
    }
}
