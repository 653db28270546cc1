-- ON UPDATE CASCADE. Each customer gets another id, 100 scattered ones a transaction, and its five orders follow.
DELIMITER //
CREATE PROCEDURE fill(size INT) CALL bulk(size)//
CREATE PROCEDURE work(size INT)
  FOR n IN 0 .. 999 DO
    UPDATE thousand STRAIGHT_JOIN customer ON customer.id = (n * 100 + i) * 7919 % 100000
      SET customer.id = customer.id + 100000 WHERE i < 100;
  END FOR//
-- A change of the primary key is published as two events.
CREATE PROCEDURE tally()
  SELECT 2 * (SELECT COUNT(*) FROM customer WHERE id < 100000) + (SELECT COUNT(*) FROM orders WHERE customer < 100000)//
