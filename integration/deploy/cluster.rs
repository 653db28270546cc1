//! Kubernetes's real control plane on loopback. It has no kubelet, so pods are placed and never run.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Running, free_port, run, scratch_folder, tool};

pub struct Cluster {
    processes: Vec<Running>,
    home: TempDir,
}

impl Cluster {
    pub fn start() -> Self {
        let mut cluster = Self { processes: Vec::new(), home: scratch_folder() };
        let (port, token) = (free_port(), format!("{:032x}", fastrand::u128(..)));
        let [etcd, peers] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let server = json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": "apiserver.crt"});
        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        });
        fs::write(cluster.kubeconfig(), kubeconfig.to_string()).unwrap();
        fs::write(cluster.home.path().join("tokens"), format!("{token},test,test,system:masters\n")).unwrap();
        run(Command::new("openssl").args(["genrsa", "-out", "accounts.key"]).current_dir(cluster.home.path()));

        cluster.launch(&format!(
            "etcd --listen-client-urls={etcd} --advertise-client-urls={etcd} --listen-peer-urls={peers} \
             --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
        ));
        // Without a kubelet, nobody would lift a new node's taint.
        cluster.launch(&format!(
            "kube-apiserver --etcd-servers={etcd} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 \
             --secure-port={port} --cert-dir=. --endpoint-reconciler-type=none --token-auth-file=tokens \
             --authorization-mode=RBAC --service-account-issuer=test --service-account-key-file=accounts.key \
             --service-account-signing-key-file=accounts.key --disable-admission-plugins=TaintNodesByCondition"
        ));
        let mut ask = cluster.command("kubectl --kubeconfig=kubeconfig get namespace default");
        cluster.processes[1].wait_until("the API server", |_| ask.output().unwrap().status.success());
        let client = "--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false";
        cluster.launch(&format!("kube-scheduler {client}"));
        cluster.launch(&format!(
            "kube-controller-manager {client} --flex-volume-plugin-dir=plugins \
             --controllers=statefulset,persistentvolume-binder,disruption"
        ));
        cluster
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.home.path().join("kubeconfig")
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(tool("kubernetes/env/bin").join(words.next().unwrap()));
        command.args(words).current_dir(self.home.path()).env("HOME", self.home.path());
        command
    }

    fn launch(&mut self, line: &str) {
        self.processes.push(Running::start(&mut self.command(line)));
    }

    pub fn kubectl(&self, arguments: &str) -> String {
        run(&mut self.command(&format!("kubectl --kubeconfig=kubeconfig {arguments}")))
    }

    pub fn create(&self, objects: &str, flags: &str) {
        fs::write(self.home.path().join("objects.yaml"), objects).unwrap();
        self.kubectl(&format!("create --validate=strict --filename=objects.yaml {flags}"));
    }

    /// It has room for many pods.
    pub fn add_node(&self, name: &str) {
        let metadata = json!({"name": name, "labels": {"kubernetes.io/hostname": name, "disk": "ssd"}});
        let status = json!({"capacity": {"cpu": "64", "memory": "256Gi", "pods": "100"}});
        self.create(
            &json!({"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": status}).to_string(),
            "",
        );
    }
}
