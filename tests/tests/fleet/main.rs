//! Whole-fleet tests, a module for each topic. They share one program to be linked only once.

mod alerts;
mod audit;
mod cluster;
mod compose;
mod console;
mod demo;
mod doctor;
mod faults;
mod formats;
mod guesses;
mod harness;
mod install;
mod lifecycle;
mod manual;
mod officers;
mod package;
mod pam;
mod pam_module;
mod passwords;
mod receiver;
mod refusals;
mod rotation;
mod services;
mod site_authority;
mod ssh;
mod telemetry;
