//! Whole-fleet tests, a module for each topic. They share one program to be linked only once.

mod alerts;
mod audit;
mod cluster;
mod compose;
mod console;
mod demo;
mod faults;
mod guesses;
mod harness;
mod install;
mod lifecycle;
mod officers;
mod pam;
mod pam_module;
mod receiver;
mod refusals;
mod rotation;
mod site_authority;
mod ssh;
mod telemetry;
