-- Shards that hold the same ids, one of them created later, beside a table that is no shard.
CREATE TABLE orders_1 (id INT PRIMARY KEY, state VARCHAR(9) NOT NULL, total DECIMAL(7,2));
CREATE TABLE orders_2 LIKE orders_1;
CREATE TABLE customers (id INT PRIMARY KEY);
INSERT INTO orders_1 VALUES (1, 'one', 1);
INSERT INTO orders_2 VALUES (1, 'two', 2);
INSERT INTO customers VALUES (1);
-- stream
BEGIN;
INSERT INTO orders_1 VALUES (2, 'new', NULL), (3, 'new', 3);
INSERT INTO orders_2 VALUES (2, 'new', NULL);
INSERT INTO customers VALUES (2);
COMMIT;
UPDATE orders_1 SET state = 'paid' WHERE id = 2;
UPDATE orders_2 SET id = 3 WHERE id = 2;
DELETE FROM orders_2 WHERE id = 1;
CREATE TABLE orders_3 LIKE orders_1;
INSERT INTO orders_3 VALUES (1, 'three', 3);
