//! What any local process may send the agent, and what the PAM module reads back.
#![no_main]

use avouch_fuzz::{
    reads_back,
    seeds::{messages, plant},
};
use avouch_protocol::local::{Reply, Request};

libfuzzer_sys::fuzz_target!(init: plant("local_socket", messages()), |bytes: &[u8]| {
    reads_back::<Request>(bytes);
    reads_back::<Reply>(bytes);
});
