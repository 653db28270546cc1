//! A throwaway host, on which a test may install packages and add users. It shares this machine's loopback.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::{Finished, Running, ask_to_end, tool, wait_for, wait_until};

/// Where the host sees the test's folder.
pub const HOME: &str = "/mnt";

/// Every change goes to memory. `/run` is hidden so that nothing reaches this machine's own systemd.
const OVERLAYS: &str = r#"
    mount -t tmpfs none /run
    mount --bind "$0" /mnt
    for folder in etc usr var; do
        mkdir -p /run/upper/$folder /run/work/$folder
        mount -t overlay -o lowerdir=/$folder,upperdir=/run/upper/$folder,workdir=/run/work/$folder none /$folder
    done
    for folder in /etc/fkrelay /var/lib/fkrelay; do [ ! -e $folder ] || mount -t tmpfs -o mode=750 none $folder; done
    printf '%s' "$1" | install /dev/stdin /usr/local/sbin/systemctl
    echo ready
    exec sleep 3600"#;

/// Starts the installed unit's command as systemd would: as its user, in `/`, and with no variables.
const SYSTEMCTL: &str = r#"#!/bin/sh
    [ "$*" = 'enable --now fkrelay' ] || exit 1
    setting() { sed -n "s/^$1=//p" /usr/lib/systemd/system/fkrelay.service; }
    cd / && setsid --fork runuser -u "$(setting User)" -- env -i $(setting ExecStart) >/mnt/service.log 2>&1"#;

pub struct Host {
    holder: Running,
    /// The host's process 1.
    init: u32,
    has_systemd: bool,
}

impl Host {
    /// A copy of this machine, with a stand-in for systemd. It is ready at once.
    pub fn like_this_one(home: &Path) -> Self {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", OVERLAYS]);
        let mut holder = Running::start(command.arg(home).arg(SYSTEMCTL));
        holder.wait_until("the mounts", |holder| holder.stdout().contains("ready"));
        Self { init: child_called(&holder, "sleep"), holder, has_systemd: false }
    }

    /// A minimal Debian that has booted with systemd.
    pub fn fresh_debian(home: &Path) -> Self {
        let mut command = Command::new("systemd-nspawn");
        command.args(["--boot", "--volatile=overlay", "--register=no", "--keep-unit", "--link-journal=no"]);
        command.arg(format!("--machine=fkrelay-test-{}", fastrand::u32(..)));
        command.arg("--directory").arg(tool("debian/root")).arg(format!("--bind={}:{HOME}", home.display()));
        let mut holder = Running::start(&mut command);
        holder.wait_until("the boot", |holder| holder.stdout().contains("login:"));
        Self { init: child_called(&holder, "systemd"), holder, has_systemd: true }
    }

    /// Runs `script` as root in [`HOME`], up to the first command that fails.
    pub fn attempt(&self, script: &str) -> Finished {
        let mut command = Command::new("nsenter");
        command.args(["--all", "--target", &self.init.to_string(), "bash", "-eo", "pipefail", "-c"]);
        Running::start(command.arg(format!("cd {HOME}\n{script}")).env("SSL_CERT_FILE", "/dev/null")).wait()
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let Finished { code, stdout, stderr } = self.attempt(script);
        assert_eq!(code, Some(0), "{script}\n{stdout}\n{stderr}");
        stdout
    }

    pub fn service_log(&self) -> String {
        self.attempt(if self.has_systemd { "journalctl -u fkrelay" } else { "cat service.log" }).stdout
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // Killing systemd-nspawn would leave the host running.
        if self.has_systemd && !self.holder.has_ended() {
            ask_to_end(self.holder.id());
            wait_until("the shutdown", || self.holder.has_ended());
        }
    }
}

fn child_called(parent: &Running, name: &str) -> u32 {
    let is_it = |id: &u32| {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
        let after_name = stat.split_once(&format!("({name}) ")).map(|(_, fields)| fields);
        after_name.and_then(|fields| fields.split(' ').nth(1)?.parse().ok()) == Some(parent.id())
    };
    wait_for(name, || {
        fs::read_dir("/proc").unwrap().flatten().filter_map(|it| it.file_name().to_str()?.parse().ok()).find(is_it)
    })
}
