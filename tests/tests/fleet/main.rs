//! Whole-fleet tests, a module for each topic. They share one program to be linked only once.

mod guesses;
mod harness;
mod install;
mod lifecycle;
mod pam;
mod pam_module;
mod refusals;
mod site_authority;
mod ssh;
