//! Everything that an agent and a gateway send each other.
#![no_main]

use avouch_fuzz::{
    reads_back,
    seeds::{messages, plant},
};
use avouch_protocol::{
    frame,
    report::Report,
    view::{FleetView, HostView},
    wire::{Envelope, Reply, Request},
};

libfuzzer_sys::fuzz_target!(init: plant("wire", messages()), |bytes: &[u8]| {
    drop(frame::read_blocking(&mut &bytes[..], frame::MAX_REQUEST));
    reads_back::<Envelope<Request>>(bytes);
    reads_back::<Request>(bytes);
    reads_back::<Reply>(bytes);
    reads_back::<Report>(bytes);
    reads_back::<FleetView>(bytes);
    reads_back::<HostView>(bytes);
});
