-- 250,000 rows of 2 KB with JSON text. Half of the customers go, with their documents.
CREATE TABLE document (
  id BIGINT PRIMARY KEY, customer BIGINT NOT NULL, body JSON NOT NULL,
  FOREIGN KEY (customer) REFERENCES customer (id) ON DELETE CASCADE);
DELIMITER //
CREATE PROCEDURE fill(size INT)
  FOR n IN 0 .. size - 1 DO
    INSERT INTO document SELECT n * 500 + a.i, CRC32(n * 500 + a.i) % 100000,
        JSON_ARRAYAGG(JSON_OBJECT('line', b.i, 'token', MD5(CONCAT(n, '.', a.i, '.', b.i)), 'price', a.i * 0.41 + b.i,
          'state', ELT(1 + (a.i + b.i) % 3, 'ordered', 'packed', 'delivered'), 'gift', b.i % 7 = 0))
      FROM thousand a, thousand b WHERE a.i < 500 AND b.i < 19 GROUP BY a.i;
  END FOR//
CREATE PROCEDURE work(size INT) CALL cascades(LEAST(size, 500))//
CREATE PROCEDURE tally() SELECT (SELECT COUNT(*) FROM customer) + (SELECT COUNT(*) FROM document)//
