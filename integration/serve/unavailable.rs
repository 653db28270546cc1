//! A replica without keys, and added rows that lack cells.

use super::replica::{Mode, Replica};
use super::stage::Stage;
use crate::harness::Brand;

const TABLES: &str = "CREATE TABLE shelf (id INT PRIMARY KEY, code VARCHAR(9) UNIQUE);
    INSERT INTO shelf VALUES (1, 'a'), (2, 'b'), (3, 'ç')";
/// What makes each table's rows lack a cell: beside its key, in its key, and with no key at all.
const CHILDREN: [(&str, &str, &str); 3] = [
    ("beside", "PRIMARY KEY", "ADD n INT NOT NULL AUTO_INCREMENT UNIQUE"),
    ("within", "PRIMARY KEY", "DROP PRIMARY KEY, ADD n INT AUTO_INCREMENT PRIMARY KEY"),
    ("keyless", "", "ADD n INT NOT NULL AUTO_INCREMENT, ADD KEY (n)"),
];

#[test]
fn a_replica_without_keys_ends_equal() {
    for brand in [Brand::MariaDb, Brand::MariaDb11, Brand::MySql] {
        let (mut stage, replica) = (Stage::new(brand, ""), Replica::start(brand));
        let mut sql = stage.app();
        sql.run(TABLES);
        for (name, key, _) in CHILDREN {
            sql.run(&format!(
                "CREATE TABLE {name} (id INT {key}, s INT, code VARCHAR(9), seen TIMESTAMP NULL ON UPDATE CURRENT_TIMESTAMP,
                   CONSTRAINT {name}_s FOREIGN KEY (s) REFERENCES shelf (id) ON DELETE CASCADE,
                   CONSTRAINT {name}_code FOREIGN KEY (code) REFERENCES shelf (code) ON DELETE SET NULL ON UPDATE CASCADE);
                 INSERT INTO {name} (id, s, code) VALUES (1, 1, 'b'), (2, 1, 'a'), (3, 2, 'A'), (4, 2, 'ç'), (5, 3, 'ç')"
            ));
        }
        replica.follow(&stage, Mode::Position, false);
        replica.catch_up(&stage);
        stage.stop();
        for (name, _, change) in CHILDREN {
            replica
                .0
                .sql()
                .run(&format!("ALTER TABLE app.{name} DROP FOREIGN KEY {name}_s, DROP FOREIGN KEY {name}_code"));
            // The last row is known in full, and has the same parents as some that are not.
            sql.run(&format!("ALTER TABLE {name} {change}; INSERT INTO {name} (id, n, s, code) VALUES (6, 60, 1, 'ç'), (7, 70, 3, 'a')"));
        }
        sql.run("UPDATE shelf SET code = 'Ç' WHERE id = 3; DELETE FROM shelf WHERE id = 1");
        stage.start();
        replica.catch_up(&stage);
        assert_ne!(stage.metrics("fkrelay_partial_rows_total"), ["fkrelay_partial_rows_total 0"]);
        for (name, ..) in CHILDREN {
            let query = format!("SELECT id, n, s, HEX(code), seen FROM app.{name} ORDER BY id");
            assert_eq!(replica.0.sql().rows(&query), sql.rows(&query), "{name} on {brand:?}");
        }
    }
}

#[test]
fn a_statement_that_stands_in_for_rows_spares_the_logged_row() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (mut stage, replica) = (Stage::new(brand, ""), Replica::start(brand));
        let mut sql = stage.app();
        sql.run(
            "CREATE TABLE ring (id INT PRIMARY KEY, next INT, FOREIGN KEY (next) REFERENCES ring (id) ON DELETE CASCADE);
             INSERT INTO ring VALUES (1, NULL), (2, 1), (3, 2), (4, NULL), (5, 3); UPDATE ring SET next = 3 WHERE id = 1",
        );
        replica.follow(&stage, Mode::Position, false);
        replica.catch_up(&stage);
        stage.stop();
        sql.run("ALTER TABLE ring DROP PRIMARY KEY, ADD n INT AUTO_INCREMENT PRIMARY KEY, ADD UNIQUE (id)");
        sql.run("DELETE FROM ring WHERE id = 1");
        stage.start();
        replica.catch_up(&stage);
        assert_eq!(replica.0.sql().column("SELECT id FROM app.ring"), sql.column("SELECT id FROM app.ring"));
    }
}
