//! Values, names and keys that random tests seldom draw.

use super::Scene;
use crate::harness::Brand;

#[test]
fn awkward_rows_come_back_on_mariadb() {
    awkward_rows_come_back(Brand::MariaDb);
}

#[test]
fn awkward_rows_come_back_on_mysql_8_4() {
    awkward_rows_come_back(Brand::MySql84);
}

fn awkward_rows_come_back(brand: Brand) {
    let mut scene = Scene::new(brand, "", "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES'");
    scene.commit(
        r"CREATE TABLE `p``; -- é\` (`i'd` INT AUTO_INCREMENT PRIMARY KEY, u INT UNIQUE);
          CREATE TABLE odd (p INT, e ENUM('1', '0', '') NOT NULL, s SET('a', 'b'), d DATE, z TIMESTAMP(3) NULL, y YEAR,
            f FLOAT, g FLOAT(12,3), b BIT(64), t TEXT, a VARCHAR(9) CHARSET cp1251, big LONGBLOB, j JSON,
            `中` INT INVISIBLE DEFAULT 5, twice INT AS (y * 2) STORED, half INT AS (p DIV 2) VIRTUAL,
            touched TIMESTAMP(6) NOT NULL DEFAULT NOW(6) ON UPDATE NOW(6),
            FOREIGN KEY (p) REFERENCES `p``; -- é\` (`i'd`) ON DELETE CASCADE ON UPDATE CASCADE);
          CREATE TABLE twin (a INT, b VARCHAR(5));
          CREATE TABLE ring (id INT PRIMARY KEY, next INT, FOREIGN KEY (next) REFERENCES ring (id) ON DELETE CASCADE);
          INSERT INTO `p``; -- é\` VALUES (0, 1), (1, 2);
          SET time_zone = '-08:00';
          INSERT INTO odd (p, e, s, d, z, y, f, g, b, t, a, big, j, `中`) VALUES
            (0, 'none', '', '2021-02-31', 0, 0, 0.1, 1e10, ~0, 'a\r\n\0\\ ''; \\q', X'98', REPEAT(X'00ff27', 700000),
              JSON_ARRAY(1.50, 0.1e0 + 0.2e0, 5000000000, CAST(1 AS UNSIGNED), DATE'2020-01-02'), 6),
            (0, 3, 'a,b', 0, '2021-11-07 01:30:00.5', 2155, -0e0, -1.2345, 0, REPEAT('é ', 20000), 'я ', '',
              JSON_ARRAY(REPEAT('x', 40000)), NULL);
          INSERT INTO twin VALUES (1, 'a'), (1, 'a'), (1, 'A'), (1, 'a '), (NULL, NULL);
          INSERT INTO ring VALUES (1, NULL), (2, 1), (3, 2); UPDATE ring SET next = 3 WHERE id = 1",
    );
    let types = "SELECT JSON_TYPE(JSON_EXTRACT(j, '$[0]')), JSON_TYPE(JSON_EXTRACT(j, '$[2]')), \
                 JSON_TYPE(JSON_EXTRACT(j, '$[3]')), JSON_TYPE(JSON_EXTRACT(j, '$[4]')) FROM odd ORDER BY y";
    let json_types = scene.sql.rows(types);
    for statements in [
        r"DELETE FROM `p``; -- é\`",
        r"UPDATE `p``; -- é\` SET `i'd` = 5 WHERE u = 1; UPDATE `p``; -- é\` SET `i'd` = 6 WHERE u = 1",
        r"UPDATE `p``; -- é\` SET u = 3 WHERE u = 1; UPDATE `p``; -- é\` SET u = u - 1 ORDER BY u",
        "UPDATE odd SET e = 1, big = CONCAT(big, 'x'), t = NULL, j = '1', touched = touched",
        "UPDATE twin SET a = 2 WHERE b = 'a' LIMIT 1; INSERT INTO twin VALUES (1, 'A'), (1, 'a '); DELETE FROM twin LIMIT 2",
        "DELETE FROM ring WHERE id = 2",
    ] {
        scene.assert_undoes(statements);
    }
    assert_eq!(scene.sql.rows(types), json_types);
}

#[test]
fn a_compressed_value_that_is_longer_than_its_column_comes_back_whole() {
    let setup = r"CREATE TABLE t (id INT PRIMARY KEY, a VARCHAR(70) COMPRESSED, b VARCHAR(70) COMPRESSED CHARSET utf8mb3);
         INSERT IGNORE INTO t VALUES (1, REPEAT('\\😀', 40), CONVERT(REPEAT('é', 80) USING utf8mb3))";
    let mut scene = Scene::new(Brand::MariaDb, "", setup);
    assert_eq!(scene.sql.value("SELECT CHAR_LENGTH(a) + CHAR_LENGTH(b) FROM t"), "160");
    scene.assert_undoes("UPDATE t SET a = '', b = ''");
    scene.assert_undoes("DELETE FROM t");
}

#[test]
fn a_versioned_table_gets_its_current_rows_back() {
    let setup = "CREATE TABLE team (id INT PRIMARY KEY) WITH SYSTEM VERSIONING;
         CREATE TABLE player (id INT PRIMARY KEY, team INT, n INT, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE)
           WITH SYSTEM VERSIONING;
         CREATE SEQUENCE numbers; INSERT INTO team VALUES (1); INSERT INTO player VALUES (10, 1, 0)";
    let mut scene = Scene::new(Brand::MariaDb, "", setup);
    let rows = "SELECT * FROM team JOIN player";
    let before = scene.sql.rows(rows);
    let range = scene.commit("UPDATE player SET n = NEXTVAL(numbers); DELETE FROM team");
    scene.apply(&scene.script(&range, &[]));
    assert_eq!(scene.sql.rows(rows), before);
}
