//! Files, handled from inside the host: from outside, a symbolic link could lead to the machine's.

use crate::{Host, quote};

impl Host {
    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        let output = self.sh(&format!("cat {}", quote(path)));
        output.ok();
        output.stdout
    }

    /// Makes missing folders. A new file is root's, with mode 0644.
    #[track_caller]
    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        let script =
            format!(r#"path={}; mkdir -p "$(dirname "$path")"; cat >"$path""#, quote(path));
        self.script(&script).stdin(contents).run().ok();
    }

    #[track_caller]
    pub fn append(&self, path: &str, contents: impl AsRef<[u8]>) {
        self.script(&format!("cat >>{}", quote(path))).stdin(contents).run().ok();
    }

    #[track_caller]
    pub(crate) fn use_programs(&self, folder: &std::path::Path) {
        let needed = [
            ("avouch", "/usr/bin/avouch"),
            ("avouch-agent", "/usr/bin/avouch-agent"),
            ("avouch-hook", "/usr/bin/avouch-hook"),
            ("libnss_avouch.so", "$(echo /usr/lib/*-linux-gnu)/libnss_avouch.so.2"),
            ("libpam_avouch.so", "$(echo /usr/lib/*/security)/pam_avouch.so"),
        ];

        for (name, path) in needed {
            let program = std::fs::read(folder.join(name)).expect("tests/run builds them");
            self.script(&format!("rm -f {path}; install -m 0755 /dev/stdin {path}"))
                .stdin(program)
                .run()
                .ok();
        }
    }

    /// Puts the newest OpenSSH's `ssh` in the place of Debian's. It keeps the folder that it was built for.
    #[track_caller]
    pub fn use_newest_ssh(&self) {
        let folder =
            crate::bin_dir().join("../openssh").canonicalize().expect("tests/run installs it");
        let mut tar = std::process::Command::new("sh");
        tar.args([
            "-c",
            r"tar -ch bin/ssh $(ldd bin/ssh | sed -n 's|.*bin/\.\./\(lib/\S*\).*|\1|p')",
        ]);
        let folder_name = quote(&folder.to_string_lossy());
        let unpack = format!(
            "mkdir -p {folder_name}/etc; cd {folder_name}; tar -x
            ln -s /etc/ssh/ssh_config /etc/ssh/ssh_known_hosts etc; ln -sf $PWD/bin/ssh /usr/bin/ssh"
        );
        self.script(&unpack).stdin(tar.current_dir(folder).output().unwrap().stdout).run().ok();
    }

    pub fn exists(&self, path: &str) -> bool {
        self.sh(&format!("test -e {}", quote(path))).succeeded()
    }
}

impl Host {
    /// Runs `work`, and the threads that it starts, among this host's files.
    pub fn among_its_files<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let root = format!("/proc/{}/root", self.system.pid());
        let enter = || {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_FS).unwrap();
            nix::unistd::chroot(root.as_str()).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}
