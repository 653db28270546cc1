-- One parent with 5,000,000 children.
CREATE TABLE reading (
  id BIGINT PRIMARY KEY, customer BIGINT NOT NULL, taken DATETIME NOT NULL, amount DECIMAL(10,2) NOT NULL,
  FOREIGN KEY (customer) REFERENCES customer (id) ON DELETE CASCADE);
DELIMITER //
CREATE PROCEDURE fill(size INT)
  FOR n IN 0 .. size - 1 DO
    INSERT INTO reading SELECT n * 10000 + a.i * 1000 + b.i, 7, '2025-01-01' + INTERVAL n * 1000 + b.i SECOND, b.i * 0.41
      FROM thousand a STRAIGHT_JOIN thousand b WHERE a.i < 10;
  END FOR//
CREATE PROCEDURE work(size INT) DELETE FROM customer WHERE id = 7//
CREATE PROCEDURE tally() SELECT (SELECT COUNT(*) FROM customer) + (SELECT COUNT(*) FROM reading)//
