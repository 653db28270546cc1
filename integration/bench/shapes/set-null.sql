-- ON DELETE SET NULL through a table's second key. A third of the products go, ten a transaction, with 150 items each.
DELIMITER //
CREATE PROCEDURE fill(size INT) CALL bulk(size)//
CREATE PROCEDURE work(size INT)
  FOR n IN 0 .. 332 DO
    DELETE product FROM thousand STRAIGHT_JOIN product ON product.id = (n * 10 + i) * 7919 % 10000 WHERE i < 10;
  END FOR//
CREATE PROCEDURE tally() SELECT (SELECT COUNT(*) FROM product) + (SELECT COUNT(product) FROM item)//
