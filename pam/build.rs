fn main() {
    // libpam unloads its modules at every `pam_end`. Rust's standard library is not made for that:
    // it would lose its statics' memory each time, and leave threads with destructors in our code.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
