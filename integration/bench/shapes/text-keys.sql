-- Random CHAR(36) keys under a collation that ignores case.
-- 1,050,000 rows in three levels, of which 100 scattered accounts a transaction take half away.
CREATE TABLE account (id CHAR(36) PRIMARY KEY, name VARCHAR(60) NOT NULL) COLLATE utf8mb4_general_ci;
CREATE TABLE visit (
  id CHAR(36) PRIMARY KEY, account CHAR(36) NOT NULL, began DATETIME NOT NULL, agent VARCHAR(60) NOT NULL,
  FOREIGN KEY (account) REFERENCES account (id) ON DELETE CASCADE) COLLATE utf8mb4_general_ci;
CREATE TABLE click (
  id CHAR(36) PRIMARY KEY, visit CHAR(36) NOT NULL, x SMALLINT NOT NULL, target VARCHAR(60) NOT NULL,
  FOREIGN KEY (visit) REFERENCES visit (id) ON DELETE CASCADE) COLLATE utf8mb4_general_ci;
DELIMITER //
CREATE FUNCTION id_of(n BIGINT) RETURNS CHAR(36) CHARSET utf8mb4 COLLATE utf8mb4_general_ci DETERMINISTIC
  RETURN INSERT(INSERT(INSERT(INSERT(MD5(n), 21, 0, '-'), 17, 0, '-'), 13, 0, '-'), 9, 0, '-')//
CREATE PROCEDURE fill(size INT)
  FOR n IN 0 .. size - 1 DO
    INSERT INTO account SELECT id_of(n * 100 + i), MD5(i) FROM thousand WHERE i < 100;
    INSERT INTO visit SELECT id_of(n * 500 + i), id_of(CRC32(n * 500 + i) % (n * 100 + 100)),
      '2025-01-01' + INTERVAL n * 500 + i SECOND, MD5(i) FROM thousand WHERE i < 500;
    INSERT INTO click SELECT id_of((n * 500 + a.i) * 3 + b.i), id_of(n * 500 + a.i), a.i, MD5(n + a.i * b.i)
      FROM thousand a, thousand b WHERE a.i < 500 AND b.i < 3;
  END FOR//
CREATE PROCEDURE work(size INT)
  FOR n IN 0 .. size DIV 2 DO
    DELETE account FROM (SELECT id_of((n * 100 + i) * 7919 % (size * 100)) id FROM thousand WHERE i < 100 LIMIT 100) doomed
      STRAIGHT_JOIN account ON account.id = doomed.id;
  END FOR//
CREATE PROCEDURE tally() SELECT (SELECT COUNT(*) FROM account) + (SELECT COUNT(*) FROM visit) + (SELECT COUNT(*) FROM click)//
