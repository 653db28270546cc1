//! The Helm chart, with the values that the manual shows.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::blocks;
use super::cluster::Cluster;
use crate::harness::{
    Brand, Finished, Running, Server, fkrelay, free_port, http_get, project_file, run, scratch_folder, tool, wait_until,
};
use crate::sink::broker::Broker;
use crate::sink::{TEAMS, wait_for_record};

/// `helm ARGUMENTS CHART`, with the manual's values and then `changes`.
fn helm(arguments: &[&str], changes: &Value) -> Finished {
    let home = TempDir::new().unwrap();
    let example = blocks("docs/deploying.md", |heading| heading == "Helm").into_iter().find(|it| it.language == "yaml");
    fs::write(home.path().join("example.yaml"), example.unwrap().text).unwrap();
    fs::write(home.path().join("changes.yaml"), changes.to_string()).unwrap();
    let mut command = Command::new(tool("helm/env/bin/helm"));
    command.current_dir(home.path()).env("HOME", home.path()).env_remove("KUBECONFIG");
    command.args(arguments).arg(project_file("configs/helm")).args(["--values=example.yaml", "--values=changes.yaml"]);
    Running::start(&mut command).wait()
}

/// The chart's objects, by kind.
fn render(changes: &Value) -> Value {
    let text = helm(&["template", "fkrelay"], changes).succeeded().stdout;
    let objects = serde_norway::Deserializer::from_str(&text).map(|object| Value::deserialize(object).unwrap());
    objects.map(|object| (object["kind"].as_str().unwrap().to_owned(), object)).collect()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Every optional value.
fn extras() -> Value {
    json!({
        "image": {"pullSecrets": ["registry"]},
        "volume": {"storageClass": "fast"},
        "serviceAccountAnnotations": {"example.com/role": "backups"},
        "podAnnotations": {"example.com/owner": "data"},
        "podLabels": {"team": "data"},
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "data", "operator": "Exists"}],
        "extraVolumes": [{"name": "ca", "configMap": {"name": "ca"}}],
        "extraVolumeMounts": [{"name": "ca", "mountPath": "/etc/fkrelay/ca"}],
    })
}

#[test]
fn it_passes_the_linter_and_refuses_unsafe_values() {
    helm(&["lint", "--strict"], &extras()).succeeded();
    for (changes, words) in [
        (json!({"config": {"source": {"url": "mysql://me@eu:hunter2@db"}}}), "a password"),
        (json!({"config": {"kafka": {"password": "hunter2"}}}), "a password"),
        (json!({"config": {"kafka": {"properties": {"sasl.password": "hunter2"}}}}), "a password"),
        (json!({"config": {"output": {"hash_salt": "hunter2"}}}), "a salt"),
        (json!({"config": {"kafka": {"brokers": ""}}}), "the pod's log"),
        (json!({"config": {"kafka": {"delivery": "at-least-once"}}}), "set replicas to 1"),
        (json!({"config": {"data_dir": "/data"}}), "remove config.data_dir"),
        (json!({"config": {"ops": {"listen": 9187}}}), "the probes"),
        (json!({"secret": ""}), "source-password"),
        (json!({"image": {"repository": ""}}), "set image.repository"),
        (json!({"replicaCount": 3}), "replicaCount"),
    ] {
        let Finished { code, stderr, .. } = helm(&["template", "fkrelay"], &changes);
        assert!(code == Some(1) && stderr.contains(words) && !stderr.contains("hunter2"), "{changes}: {stderr}");
    }
    let alone = render(&json!({"replicas": 1, "config": {"kafka": {"delivery": "at-least-once"}}}));
    assert!(alone["StatefulSet"].is_object() && alone["PodDisruptionBudget"].is_null());
}

/// The rendered container as a process, with its mounts under a folder and its port on loopback.
struct Pod {
    running: Running,
    container: Value,
    root: TempDir,
}

impl Pod {
    fn start(objects: &Value, secret: &Value) -> Self {
        let (spec, root) = (&objects["StatefulSet"]["spec"]["template"]["spec"], scratch_folder());
        let (container, prefix) = (spec["containers"][0].clone(), root.path().display());
        for mount in items(&container["volumeMounts"]) {
            let folder = format!("{prefix}{}", text(&mount["mountPath"]));
            fs::create_dir_all(&folder).unwrap();
            let files = match items(&spec["volumes"]).iter().find(|volume| volume["name"] == mount["name"]) {
                Some(it) if it["configMap"]["name"] == objects["ConfigMap"]["metadata"]["name"] => {
                    &objects["ConfigMap"]["data"]
                }
                Some(it) if it["secret"]["secretName"] == "fkrelay" => secret,
                _ => continue,
            };
            for (name, content) in files.as_object().unwrap() {
                let content = text(content).replace("/etc/", &format!("{prefix}/etc/")).replace("0.0.0.0", "127.0.0.1");
                fs::write(format!("{folder}/{name}"), content).unwrap();
            }
        }
        let running =
            Running::start(Self::command(&container, root.path()).args(items(&container["args"]).iter().map(text)));
        Self { running, container, root }
    }

    fn command(container: &Value, root: &Path) -> Command {
        let mut command = fkrelay();
        for variable in items(&container["env"]) {
            command.env(text(&variable["name"]), format!("{}{}", root.display(), text(&variable["value"])));
        }
        command
    }

    fn wait_for_probes(&mut self) {
        self.running.wait_until_following();
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            let request = &self.container[probe]["httpGet"];
            let port = items(&self.container["ports"]).iter().find(|port| port["name"] == request["port"]).unwrap();
            let port = port["containerPort"].as_u64().unwrap() as u16;
            self.running.wait_until(probe, |_| http_get(port, text(&request["path"])).0 == 200);
        }
    }

    /// As `kubectl exec POD -- fkrelay status`.
    #[track_caller]
    fn wait_for_status(&mut self, words: &[&str]) {
        self.running.wait_until(&words.join(", "), |_| {
            let status = run(Self::command(&self.container, self.root.path()).arg("status"));
            words.iter().all(|it| status.contains(it))
        });
    }
}

#[test]
fn its_pods_start_as_a_leader_and_a_standby() {
    let (server, broker, backups) = (Server::start(Brand::MariaDb), Broker::shared(), scratch_folder());
    let mut sql = server.fresh_app();
    sql.run("CREATE USER fkrelay@'127.0.0.1' IDENTIFIED BY 'hunter2'");
    sql.run("GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO fkrelay@'127.0.0.1'");
    sql.run(&format!("{TEAMS}; INSERT INTO team (id) VALUES (1); INSERT INTO member VALUES (7, 1, 'private')"));
    let start = || {
        let relation = json!({"name": "r", "child": "app.member", "columns": ["id"], "parent": "app.team", "parent_columns": ["id"]});
        let config = json!({
            "source": {"url": server.url().replace("root", "fkrelay")},
            "output": {"name": "charted", "mask_columns": [r"app\.member\.note"], "mask_text": "<\"é'>", "schema_changes": false},
            "kafka": {"brokers": broker.address(), "properties": {"linger.ms": 1}},
            "snapshot": {"rows_per_second": 20_000_000},
            "backup": {"url": backups.path()},
            "ops": {"listen": format!("0.0.0.0:{}", free_port())},
            "relations": [relation],
        });
        let mut pod = Pod::start(&render(&json!({"config": config})), &json!({"source-password": "hunter2"}));
        pod.wait_for_probes();
        pod
    };
    let mut leader = start();
    leader.wait_for_status(&["All is well.", "role       leader", "backup     taken"]);
    let mut standby = start();
    standby.wait_for_status(&["All is well.", "standby, 0 s behind the leader, ready to take over"]);
    leader.running.terminate().succeeded();
    sql.run("DELETE FROM team");
    wait_for_record(&mut standby.running, &broker, "charted.app.member", "in_team");
    assert_eq!(broker.records("charted.app.member")[0].json()["after"]["note"], "<\"é'>");
    assert_eq!(broker.topics("charted.app.member")["charted.app.member"], 6);
}

#[test]
fn its_monitor_selects_the_pods_as_the_job_of_the_alerts() {
    let objects = render(&json!({"monitor": {"labels": {"release": "prometheus"}}}));
    let (monitor, pod) = (&objects["PodMonitor"], &objects["StatefulSet"]["spec"]["template"]);
    assert_eq!(monitor["metadata"]["labels"]["release"], "prometheus");
    assert_eq!(monitor["spec"]["selector"]["matchLabels"], pod["metadata"]["labels"]);
    assert_eq!(pod["metadata"]["labels"][text(&monitor["spec"]["jobLabel"])], "fkrelay");
    assert_eq!(monitor["spec"]["podMetricsEndpoints"][0]["port"], pod["spec"]["containers"][0]["ports"][0]["name"]);
}

#[test]
#[ignore = "the heavy level has Kubernetes"]
fn heavy_kubernetes_takes_it_and_keeps_its_pods_apart() {
    let cluster = Cluster::start();
    cluster.kubectl("label namespace default pod-security.kubernetes.io/enforce=restricted");
    // A PodMonitor's schema comes with the Prometheus Operator.
    let mut values = extras();
    values["monitor"] = json!({"enabled": false});
    // Unlike Helm, kubectl refuses a field that the server does not know.
    cluster.create(&helm(&["template", "fkrelay"], &values).succeeded().stdout, "--dry-run=server");
    let kubeconfig = format!("--kubeconfig={}", cluster.kubeconfig().display());
    helm(&["install", &kubeconfig, "fkrelay"], &values).succeeded();

    for name in ["a", "b"] {
        let spec = json!({
            "storageClassName": "fast", "capacity": {"storage": "100Gi"}, "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": "/nowhere"},
        });
        let volume = json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec});
        cluster.create(&volume.to_string(), "");
    }
    let nodes = || cluster.kubectl("get pods --output=jsonpath={.items[*].spec.nodeName}");
    cluster.add_node("one");
    wait_until("a pod that fits nowhere", || cluster.kubectl("get pods --output=json").contains("anti-affinity rules"));
    assert_eq!(nodes().trim(), "one");
    cluster.add_node("two");
    wait_until("a pod on each node", || ["one two", "two one"].contains(&nodes().as_str()));

    let set_ready = |pod: &str, is_ready: &str| {
        let patch = json!({"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": is_ready}]}});
        cluster.kubectl(&format!("patch pod {pod} --subresource=status --patch={patch}"));
    };
    let wait_for_budget = |healthy_and_allowed: &str| {
        let query = "get pdb fkrelay --output=jsonpath={.status.currentHealthy},{.status.disruptionsAllowed}";
        wait_until("the budget", || cluster.kubectl(query) == healthy_and_allowed);
    };
    set_ready("fkrelay-0", "True");
    set_ready("fkrelay-1", "False");
    wait_for_budget("1,0");
    set_ready("fkrelay-1", "True");
    wait_for_budget("2,1");

    let revision = || cluster.kubectl("get statefulset fkrelay --output=jsonpath={.status.updateRevision}");
    let before = revision();
    values["config"] = json!({"memory": "512MiB"});
    helm(&["upgrade", &kubeconfig, "fkrelay"], &values).succeeded();
    wait_until("new pods for the new config", || revision() != before);
}
