-- Each kind of change, with a key and without.
CREATE TABLE orders (id INT PRIMARY KEY, state VARCHAR(9) NOT NULL, total DECIMAL(7,2), placed DATETIME(3));
CREATE TABLE keyless (a INT);
INSERT INTO orders VALUES (1, 'copied', 1.5, '2024-02-29 12:34:56.789');
-- stream
INSERT INTO orders VALUES (2, 'new', NULL, NULL), (3, 'grüß 🙂', -2, NULL), (4, 'new', 0, NULL);
UPDATE orders SET state = 'paid' WHERE id = 2;
UPDATE orders SET id = 5 WHERE id = 3;
BEGIN;
DELETE FROM orders WHERE id = 4;
INSERT INTO keyless VALUES (1);
DELETE FROM orders WHERE id = 1;
COMMIT;
UPDATE keyless SET a = 2;
DELETE FROM keyless;
INSERT INTO orders VALUES (4, 'again', 4, NULL);
