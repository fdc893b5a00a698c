//! Whole-fleet tests, a module for each topic. They share one program to be linked only once.

mod harness;
mod ssh;
