//! A small file system that keeps its size, in a private mount namespace.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use super::{Relay, Running};

pub struct Volume {
    /// Its root, as other processes reach it.
    pub path: PathBuf,
    _holder: Running,
}

impl Volume {
    /// Puts `relay`'s data directory on a new volume of `size`, such as "8m".
    pub fn under(relay: &Relay, size: &str) -> Self {
        let mount_point = relay.home().join("volume");
        fs::create_dir(&mount_point).unwrap();
        let script = r#"mount -t tmpfs -o "size=$1" none "$0" && echo mounted && exec sleep 3600"#;
        let mut command = Command::new("unshare");
        let mut holder = Running::start(
            command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(&mount_point).arg(size),
        );
        holder.wait_until("the mount", |holder| holder.stdout().contains("mounted"));
        let path = PathBuf::from(format!("/proc/{}/root{}", holder.id(), mount_point.display()));
        fs::create_dir(path.join("data")).unwrap();
        std::os::unix::fs::symlink(path.join("data"), relay.data_dir()).unwrap();
        Self { path, _holder: holder }
    }

    /// Takes up to `bytes` of what is free, as another program would, and returns the file.
    pub fn take(&self, bytes: usize) -> PathBuf {
        let path = self.path.join(format!("other-{}", fastrand::u32(..)));
        let mut file = File::create(&path).unwrap();
        let _ = (0..bytes / 4096).try_for_each(|_| file.write_all(&[1; 4096]));
        path
    }
}
