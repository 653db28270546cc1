//! The packages and the image, each installed away from the checkout. These tests need root.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use regex::Regex;
use tempfile::TempDir;

use super::host::Host;
use super::{Block, blocks};
use crate::harness::{
    Brand, Running, Server, fkrelay, free_port, parse_lines, patience, project_file, run, scratch_folder, tool,
    wait_until,
};
use crate::sink::broker::Broker;

const PAGE: &str = "docs/getting-started.md";
const STATUS: &str = "sudo -u fkrelay fkrelay status --config /etc/fkrelay/fkrelay.toml";

/// What building the packages reads of a clone.
fn copy_of_project() -> TempDir {
    let clone = scratch_folder();
    let files = "configs docs schemas integration/setup.sh README.md CHANGELOG.md LICENSE-MIT LICENSE-APACHE";
    run(Command::new("cp")
        .current_dir(project_file(""))
        .args(["-r", "--parents"])
        .args(files.split(' '))
        .arg(clone.path()));
    clone
}

/// Has `package.sh` pack the binary under test, since a release build takes minutes.
fn without_a_build() -> String {
    format!("export BINARY='{}' DPKG_DEB_COMPRESSOR_TYPE=none\n", fkrelay().get_program().display())
}

fn packages() -> TempDir {
    let clone = copy_of_project();
    run(Command::new("bash").current_dir(clone.path()).arg("-c").arg(without_a_build() + "configs/package.sh"));
    clone
}

/// Follows the page from its second step on, with the test's ports in place of the usual ones.
/// A command whose output is shown is repeated until it prints that, as a reader would.
fn follow_the_page(host: &Host, server: &Server, broker: &Broker) {
    let ports = [(":3306", server.port), (":9092", broker.port), (":9187", free_port())];
    let steps = blocks(PAGE, |heading| heading != "1. Install");
    let mut steps = steps.iter().peekable();
    while let Some(Block { language, text }) = steps.next() {
        let text = ports.iter().fold(text.clone(), |text, (usual, port)| text.replace(usual, &format!(":{port}")));
        match (language.as_str(), steps.next_if(|next| next.language == "text")) {
            ("sql", None) => server.sql().run(text.trim_end()),
            ("sh", None) => drop(host.run(&text)),
            ("sh", Some(shown)) => repeat_until_it_prints(host, &text, &shown.text),
            _ => panic!("the test cannot follow this:\n{text}"),
        }
    }
    let records = broker.records("shop.trial.member");
    assert_eq!(records[1].json()["cascade"]["constraint"], "in_team");
    for private in ["/etc/fkrelay/password", "/var/lib/fkrelay/format.json"] {
        assert!(host.attempt(&format!("sudo -u nobody cat {private}")).stderr.contains("Permission denied"));
    }
}

/// `...` in `shown` stands for any part of a line.
#[track_caller]
fn repeat_until_it_prints(host: &Host, script: &str, shown: &str) {
    let pattern = Regex::new(&format!("^{}", regex::escape(shown).replace(r"\.\.\.", ".*"))).unwrap();
    let deadline = Instant::now() + patience();
    loop {
        let finished = host.attempt(script);
        if finished.code == Some(0) && pattern.is_match(&finished.stdout) {
            return;
        }
        assert!(Instant::now() < deadline, "{script}printed {finished:?}\n{}", host.service_log());
        std::thread::sleep(Duration::from_millis(300));
    }
}

/// The unit, the man pages and the completions are where their readers look for them.
fn assert_complete(host: &Host, prefix: &str) {
    let verified = host.attempt("systemd-analyze verify --recursive-errors=no fkrelay.service").succeeded();
    assert!(!verified.stderr.contains("fkrelay"), "{}", verified.stderr);
    assert!(host.run("MANWIDTH=200 man fkrelay-migrate").contains("--widen id=BIGINT"));
    let completion = format!(". {prefix}/share/bash-completion/completions/fkrelay; complete -p fkrelay");
    assert!(host.run(&completion).contains("_fkrelay"));
    assert!(host.run(&format!("cat {prefix}/share/fkrelay/alerts.yml")).contains("FkrelayDown"));
}

#[test]
fn the_getting_started_page_leads_from_a_clone_to_a_consumer() {
    let (server, broker, clone) = (Server::start(Brand::MariaDb), Broker::shared(), copy_of_project());
    let host = Host::like_this_one(clone.path());
    for step in blocks(PAGE, |heading| heading == "1. Install") {
        host.run(&(without_a_build() + &step.text));
    }
    assert_complete(&host, "/usr");
    follow_the_page(&host, &server, &broker);
}

/// Installs as the section `heading` of the page on deploying says.
fn run_under_systemd(heading: &str, prefix: &str, afterwards: impl FnOnce(&Host)) {
    let (server, broker, clone) = (Server::start(Brand::MySql), Broker::start(), packages());
    let host = Host::fresh_debian(clone.path());
    blocks("docs/deploying.md", |it| it == heading).iter().for_each(|step| drop(host.run(&step.text)));
    assert_complete(&host, prefix);
    follow_the_page(&host, &server, &broker);

    host.run("systemctl kill --signal=KILL fkrelay");
    repeat_until_it_prints(&host, "systemctl show --value -p NRestarts fkrelay", "1\n");
    repeat_until_it_prints(&host, STATUS, "All is well.\n");
    afterwards(&host);
}

#[test]
#[ignore = "the heavy level boots a fresh Debian"]
fn heavy_the_deb_runs_under_systemd_and_leaves_the_data() {
    run_under_systemd("Installing the .deb", "/usr", |host| {
        let process = || host.run("systemctl show --value -p MainPID fkrelay");
        let before = process();
        assert!(host.run("dpkg -i target/packages/*.deb").contains("systemctl restart fkrelay"));
        assert_eq!(process(), before);
        host.run("apt-get purge -y fkrelay; test ! -e /usr/bin/fkrelay; test -s /var/lib/fkrelay/format.json");
        assert_eq!(process(), "0\n");
    });
}

#[test]
#[ignore = "the heavy level boots a fresh Debian"]
fn heavy_the_tarball_runs_under_systemd_which_leaves_a_wrong_config_alone() {
    run_under_systemd("Installing the tarball", "/usr/local", |host| {
        host.run("echo FKRELAY_MEMORY=plenty >/etc/fkrelay/environment; systemctl restart fkrelay");
        // One that is to be restarted is "activating".
        wait_until("the failure", || host.attempt("systemctl is-active fkrelay").stdout == "failed\n");
        assert!(host.service_log().contains("FKRELAY_MEMORY"), "{}", host.service_log());
    });
}

/// The base image is a fresh Debian from this machine, and the build stage is replaced by the binary under test.
#[test]
#[ignore = "the heavy level builds the image"]
fn heavy_the_image_publishes_a_cascade() {
    let (server, home) = (Server::start(Brand::MariaDb), TempDir::new().unwrap());
    let buildah = |arguments: &[&str]| {
        let mut command = Command::new("buildah");
        command.args(["--storage-driver=vfs", "--root=store", "--runroot=run"]).args(arguments);
        command.current_dir(home.path()).env("BUILDAH_ISOLATION", "chroot");
        Running::start(&mut command).wait().succeeded().stdout
    };
    let path = |path: &Path| path.to_str().unwrap().to_owned();
    buildah(&["from", "--name=base", "scratch"]);
    buildah(&["add", "base", &path(&tool("debian/root")), "/"]);
    buildah(&["commit", "--rm", "base", "docker.io/library/debian:bookworm-slim"]);
    let built = home.path().join("stage/fkrelay/target/release/fkrelay");
    run(Command::new("install").arg("-D").arg(fkrelay().get_program()).arg(built));
    let dockerfile = fs::read_to_string(project_file("configs/Dockerfile")).unwrap();
    fs::write(home.path().join("Dockerfile"), &dockerfile[dockerfile.rfind("FROM ").unwrap()..]).unwrap();
    buildah(&["build", "--pull-never", "--build-context=build=stage", "--file=Dockerfile", "--tag=fkrelay", "stage"]);
    buildah(&["from", "--pull-never", "--name=relay", "localhost/fkrelay"]);

    let catch_up =
        || parse_lines(&buildah(&["run", "relay", "fkrelay", "run", "--source", &server.url(), "--until=caught-up"]));
    let mut sql = server.fresh_app();
    sql.run(crate::sink::TEAMS);
    sql.run("INSERT INTO team (id) VALUES (1); INSERT INTO member (id, team) VALUES (7, 1)");
    assert_eq!(catch_up().len(), 2);
    sql.run("DELETE FROM team");
    assert_eq!(catch_up()[0]["cascade"]["constraint"], "in_team");
    assert_eq!(buildah(&["run", "relay", "stat", "-c", "%u %a", "/var/lib/fkrelay/data"]), "10001 700\n");
}
