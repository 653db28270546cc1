use std::fs;
use std::process::Command;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::{ask, finish, json_with_code};
use crate::harness::{Brand, Relay, Server, run};

const SHOP: &str = "
    CREATE TABLE customer (id INT PRIMARY KEY, region INT, referrer INT, KEY (region),
      CONSTRAINT referred_by FOREIGN KEY (referrer) REFERENCES customer (id) ON DELETE SET NULL);
    CREATE TABLE orders (id INT PRIMARY KEY, customer INT,
      CONSTRAINT placed_by FOREIGN KEY (customer) REFERENCES customer (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE invoice (id INT PRIMARY KEY, orders INT, CONSTRAINT bills FOREIGN KEY (orders) REFERENCES orders (id));
    CREATE TABLE offer (region INT, CONSTRAINT valid_in FOREIGN KEY (region) REFERENCES customer (region));
    CREATE TABLE visit (account INT);
    CREATE TABLE alone (id INT)";

const RELATION: &str = "[[relations]]\nname = 'visitor'\nchild = 'app.visit'\ncolumns = ['account']\n\
    parent = 'crm.account'\nparent_columns = ['id']\nparent_server.url = 'mysql://me:hunter2@127.0.0.1:1'";

fn table_names(graph: &Value) -> Vec<&str> {
    let mut names: Vec<_> = graph["tables"].as_array().unwrap().iter().filter_map(|it| it["table"].as_str()).collect();
    names.sort_unstable();
    names
}

#[test]
fn the_tree_marks_rules_and_hazards() {
    let server = Server::start(Brand::MariaDb);
    server.fresh_app().run(SHOP);
    let tree = finish(&mut Relay::with_config(&server, RELATION).command("graph")).succeeded().stdout;
    let expected = "\
app.customer *
├── app.customer *  referred_by (referrer): on delete set null [cycle]
├── app.offer  valid_in (region): restrict [non-unique parent]
└── app.orders *  placed_by (customer): on delete cascade, on update cascade
    └── app.invoice  bills (orders): restrict
crm.account on 127.0.0.1:1
└── app.visit  visitor (account): declared

* changed by cascades, which a plain binlog reader misses
";
    assert_eq!(tree, expected);

    let around =
        |arguments: &[&str]| json_with_code(ask(&server, &[&["graph", "--format=json"], arguments].concat()), 0);
    assert_eq!(table_names(&around(&["app.invoice"])), ["customer", "invoice", "orders"]);
    assert_eq!(table_names(&around(&["app.invoice", "--depth=1"])), ["invoice", "orders"]);
    assert_eq!(table_names(&around(&["app.alone"])), ["alone"]);
    ask(&server, &["graph", "app.ordres"]).stopped_with(Kind::Config, &["did you mean app.orders"]);
}

#[test]
fn a_chain_is_marked_from_where_the_server_refuses_it() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run("CREATE TABLE t1 (id INT PRIMARY KEY); INSERT INTO t1 VALUES (1)");
    for level in 2..=30 {
        let parent = level - 1;
        sql.run(&format!(
            "CREATE TABLE t{level} (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES t{parent} (id) ON DELETE CASCADE)"
        ));
    }
    let is_refused = |level: &u64| {
        sql.run(&format!("INSERT INTO t{level} VALUES (1); BEGIN"));
        let is_refused = sql.0.execute("DELETE FROM t1").is_err();
        sql.run("ROLLBACK");
        is_refused
    };
    let first = (2..=30).find(is_refused).unwrap();
    let summary = json_with_code(ask(&server, &["check", "--format=json"]), 0)["graph"].take();
    assert_eq!(summary["tables_too_deep"], Value::from_iter((first..=30).map(|level| format!("app.t{level}"))));
    let tree = ask(&server, &["graph"]).succeeded().stdout;
    assert!(tree.contains(&format!("app.t{first} * [level {first}, beyond")) && tree.contains("app.t30 "), "{tree}");
}

#[test]
fn graphviz_draws_any_name_as_it_is() {
    let server = Server::start(Brand::MariaDb);
    server.fresh_app().run(
        r#"CREATE TABLE `say "hi"` (id INT PRIMARY KEY);
           CREATE TABLE `заказ \N <b>&amp;` (id INT PRIMARY KEY,
             CONSTRAINT `a"]; x -> y` FOREIGN KEY (id) REFERENCES `say "hi"` (id) ON DELETE CASCADE);
           CREATE TABLE `顧客` (id INT, FOREIGN KEY (id) REFERENCES `заказ \N <b>&amp;` (id))"#,
    );
    let file = server.home().join("keys.dot");
    fs::write(&file, ask(&server, &["graph", "--format=dot"]).succeeded().stdout).unwrap();
    let drawing: Value = serde_json::from_str(&run(Command::new("dot").arg("-Tjson").arg(file))).unwrap();
    let first_lines = |list: &str| {
        let text =
            |item: &Value| item["_ldraw_"].as_array()?.iter().find_map(|step| step["text"].as_str().map(String::from));
        drawing[list].as_array().unwrap().iter().filter_map(text).collect::<Vec<_>>()
    };
    assert_eq!(first_lines("objects"), [r#"app.`say "hi"`"#, r"app.`заказ \N <b>&amp;`", "app.顧客"]);
    assert_eq!(first_lines("edges"), [r#"`a"]; x -> y`"#, "顧客_ibfk_1"]);

    let mermaid = ask(&server, &["graph", "--format=mermaid"]).succeeded().stdout;
    assert!(mermaid.contains("t0[\"app.#96;say #34;hi#34;#96;\"]") && mermaid.contains("t0 ==>|"), "{mermaid}");
}
