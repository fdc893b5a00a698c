//! What any local process may send the agent, and what the PAM module reads back.
#![no_main]

use avouch_protocol::local::{Reply, Request};

libfuzzer_sys::fuzz_target!(init: avouch_fuzz::seeds::plant("local_socket", avouch_fuzz::seeds::messages()), |bytes: &[u8]| {
    avouch_fuzz::reads_back::<Request>(bytes);
    avouch_fuzz::reads_back::<Reply>(bytes);
});
