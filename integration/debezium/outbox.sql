-- Outboxes with columns of different types. Routes begin with the database's name, so that no other test has their topics.
CREATE TABLE documents (
  id CHAR(4) PRIMARY KEY, aggregatetype VARCHAR(40), aggregateid VARCHAR(40), payload JSON,
  type VARCHAR(20), at DATETIME(3), part INT, amount DECIMAL(5,2)
);
CREATE TABLE texts (
  id INT AUTO_INCREMENT PRIMARY KEY, aggregatetype VARCHAR(40) NOT NULL, aggregateid INT NOT NULL, payload TEXT NOT NULL,
  type VARCHAR(20), at DATETIME(6), part INT, amount DECIMAL(5,2)
);
CREATE TABLE blobs (
  id BINARY(4) PRIMARY KEY, aggregatetype VARCHAR(40), aggregateid BINARY(4), payload BLOB,
  type VARCHAR(20), at DATETIME, part INT, amount DECIMAL(5,2)
);
CREATE TABLE mixed LIKE documents;
CREATE TABLE customers (id INT PRIMARY KEY);
INSERT INTO documents VALUES ('old', CONCAT(DATABASE(), '_order'), 'k0', '{}', 'Copied', '2024-01-01 00:00:00.123', 1, 1.5);
INSERT INTO blobs VALUES ('old', CONCAT(DATABASE(), '_blob'), 'k0', X'ff', 'Copied', '2024-01-01', 1, 1);
INSERT INTO customers VALUES (1);
-- stream
SET @order = CONCAT(DATABASE(), '_order'), @text = CONCAT(DATABASE(), '_text'), @blob = CONCAT(DATABASE(), '_blob');
BEGIN;
INSERT INTO customers VALUES (2);
INSERT INTO documents VALUES
  ('e1', @order, 'k1', '{"a": [1, 2], "b": "é", "c": null}', 'Placed', '2024-01-02', 2, 1.5),
  ('e2', @order, NULL, '{"a": 2}', NULL, '2024-01-03', 0, NULL),
  ('e3', @order, 'grüß 🙂', NULL, 'Emptied', '2024-01-04', NULL, 0);
INSERT INTO mixed VALUES
  ('m1', CONCAT(DATABASE(), '-Invoice'), 'k1', '{"a": 3}', 'Sent', '2024-01-05', 0, -1),
  ('m2', @order, 'k1', '{"a": 4}', 'Paid', '2024-01-05', 0, -1);
COMMIT;
UPDATE documents SET type = 'Ignored' WHERE id = 'e1';
UPDATE documents SET id = 'e5' WHERE id = 'e1';
DELETE FROM documents;
INSERT INTO blobs VALUES
  (X'00ff1020', @blob, X'01fe0304', X'cafe', 'Bytes', '2024-01-06', 1, 1),
  (X'01', @blob, 'abcd', '{"a":1}', 'Bytes', '2024-01-06', NULL, 1),
  (X'02', @blob, NULL, NULL, 'Bytes', '2024-01-06', 1, 1),
  (X'03', @blob, 'k', '', 'Bytes', '2024-01-06', 1, 1);
INSERT INTO texts (aggregatetype, aggregateid, at, payload) VALUES
  (@text, 1, '2024-01-07 00:00:00.123456', '{"b": 1, "a": {"x": [1, 2], "y": null, "z": {"k": "é🙂"}}, "n": null, "t": true}'),
  (@text, 2, '2024-01-07', '{"i": 2147483648, "f": 1.10, "e": 1e3, "s": 1e-7, "p": 0.1234567890123456789012}'),
  (@text, 3, '2024-01-07', '{"nested": [[1], [2, 3]], "empty": {}}'),
  (@text, 4, '2024-01-07', '{"items": [{"sku": "a"}, {"sku": "b"}]}'),
  (@text, 5, '2024-01-07', '{"a": 1, "a": 2, "my key": 3}'),
  (@text, 6, '2024-01-07', '{"mixed": [1, "a"]}'),
  (@text, 7, '2024-01-07', '{invalid'),
  (@text, 8, '2024-01-07', 'plain'),
  (@text, 9, '2024-01-07', ' {"indented": 1}'),
  (@text, 10, '2024-01-07', ''),
  (@text, 11, '2024-01-07', '  ');
BEGIN;
INSERT INTO documents VALUES ('end', @order, 'k9', '{}', 'Last', '2024-01-08', 0, 0);
INSERT INTO blobs VALUES ('end', @blob, 'k9', X'0100', 'Last', '2024-01-08', 0, 0);
COMMIT;
