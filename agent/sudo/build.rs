fn main() {
    // The name by which glibc loads it, and by which the PAM module finds it in sudo.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libnss_avouch.so.2");
    // sudo unloads its plugin, and Rust's standard library is not made for that.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
